"""Encoders of text, images and speech."""

from pathlib import Path
from typing import Any

import torch
from transformers import Dinov2Model, Wav2Vec2ForCTC

from . import hub
from .exporting import TOKEN_AXES, Tensors, call_encoder, export_checked

MINILM = "Xenova/all-MiniLM-L6-v2"
DINOV2 = "facebook/dinov2-small"
WAV2VEC2 = "facebook/wav2vec2-base-960h"


def minilm(folder: Path, _scratch: Path) -> None:
    """The hub has these in ONNX already, and they stay as they are."""
    hub.copy_file(MINILM, "onnx/model.onnx", folder / "model.onnx")
    hub.copy_file(MINILM, "onnx/model_quantized.onnx", folder / "model-quantized.onnx")
    hub.copy_files(MINILM, hub.TOKENIZER, folder)


def dinov2(folder: Path, _scratch: Path) -> None:
    shapes = [(2, 3, 56, 84), (1, 3, 224, 224), (1, 3, 140, 42)]
    cases = [{"pixel_values": torch.randn(shape)} for shape in shapes]
    axes = {"pixel_values": {0: "batch_size", 2: "height", 3: "width"}, "last_hidden_state": TOKEN_AXES}
    export_checked(hub.load(Dinov2Model, DINOV2), call_encoder, cases, folder / "model.onnx", axes)


def call_for_logits(model: Any, feeds: Tensors) -> Tensors:
    return {"logits": model(**feeds).logits}


def wav2vec2(folder: Path, _scratch: Path) -> None:
    cases = [{"input_values": torch.randn(shape)} for shape in [(2, 4000), (1, 16000)]]
    axes = {"input_values": {0: "batch_size", 1: "samples"}, "logits": TOKEN_AXES}
    export_checked(hub.load(Wav2Vec2ForCTC, WAV2VEC2), call_for_logits, cases, folder / "model.onnx", axes)
    hub.copy_files(WAV2VEC2, ("vocab.json",), folder)
