"""Text-to-speech models as they are published. Their outputs magnify rounding, which tries `verify`."""

from pathlib import Path

from .hub import copy_file

KOKORO = "onnx-community/Kokoro-82M-v1.0-ONNX"


def piper(folder: Path, _scratch: Path) -> None:
    copy_file("rhasspy/piper-voices", "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx", folder / "model.onnx")


def kokoro(folder: Path, _scratch: Path) -> None:
    copy_file(KOKORO, "onnx/model.onnx", folder / "model.onnx")
    copy_file(KOKORO, "onnx/model_quantized.onnx", folder / "model-quantized.onnx")
