"""Two small models that write text: a decoder, and an encoder with a decoder."""

from pathlib import Path
from typing import Any

from transformers import GPT2LMHeadModel, T5ForConditionalGeneration

from . import hub
from .decoding import call_without_cache, prompt
from .exporting import TOKEN_AXES, Tensors, call_encoder, export_checked

DISTILGPT2 = "distilbert/distilgpt2"
FLAN_T5 = "google/flan-t5-small"


def distilgpt2(folder: Path, _scratch: Path) -> None:
    cases = [prompt(2, 9, slice(3)), prompt(1, 1), prompt(1, 70), prompt(2, 12, slice(-3, None))]
    axes = dict.fromkeys(["input_ids", "attention_mask", "logits"], TOKEN_AXES)
    export_checked(hub.load(GPT2LMHeadModel, DISTILGPT2), call_without_cache, cases, folder / "model.onnx", axes)
    hub.copy_files(DISTILGPT2, hub.TOKENIZER, folder)


def call_t5_decoder(model: Any, feeds: Tensors) -> Tensors:
    output = model(
        decoder_input_ids=feeds["input_ids"],
        encoder_outputs=(feeds["encoder_hidden_states"],),
        attention_mask=feeds["encoder_attention_mask"],
    )
    return {"logits": output.logits}


def flan_t5(folder: Path, _scratch: Path) -> None:
    model = hub.load(T5ForConditionalGeneration, FLAN_T5)
    hub.copy_files(FLAN_T5, hub.TOKENIZER, folder)

    sources = [prompt(2, 9, slice(-3, None)), prompt(1, 1), prompt(1, 70)]
    axes = dict.fromkeys(["input_ids", "attention_mask", "last_hidden_state"], TOKEN_AXES)
    export_checked(model.encoder, call_encoder, sources, folder / "encoder.onnx", axes)

    cases = [
        {
            "input_ids": prompt(len(source["input_ids"]), tokens)["input_ids"],
            "encoder_hidden_states": model.encoder(**source).last_hidden_state,
            "encoder_attention_mask": source["attention_mask"],
        }
        for source, tokens in zip(sources, [5, 12, 1], strict=True)
    ]
    axes = dict.fromkeys(["input_ids", "logits"], TOKEN_AXES)
    axes |= {
        name: {0: "batch_size", 1: "source_length"} for name in ("encoder_hidden_states", "encoder_attention_mask")
    }
    export_checked(model, call_t5_decoder, cases, folder / "decoder.onnx", axes)
