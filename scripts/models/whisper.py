"""Whisper base, exported as an encoder, a decoder for the first step, and a decoder on a cache."""

from pathlib import Path
from typing import Any

import torch
from transformers import DynamicCache, EncoderDecoderCache, WhisperForConditionalGeneration

from . import hub
from .exporting import TOKEN_AXES, Axes, Tensors, call_encoder, export_checked

REPOSITORY = "openai/whisper-base"
LAYERS = 6
WIDTH = 512


def cache_names(prefix: str, stack: str) -> list[str]:
    """Optimum's names. The `decoder` stack holds self-attention's cache, and `encoder` cross-attention's."""
    return [f"{prefix}.{layer}.{stack}.{part}" for layer in range(LAYERS) for part in ("key", "value")]


def cache_axes(prefix: str, stack: str, length: str) -> Axes:
    return {name: {0: "batch_size", 2: length} for name in cache_names(prefix, stack)}


def present(cache: Any, stack: str) -> Tensors:
    tensors = [tensor for layer in cache for tensor in layer[:2]]
    return dict(zip(cache_names("present", stack), tensors, strict=True))


def past(feeds: Tensors, stack: str) -> DynamicCache:
    tensors = [feeds[name] for name in cache_names("past_key_values", stack)]
    return DynamicCache(tuple(zip(tensors[::2], tensors[1::2], strict=True)))


def first_step(model: Any, feeds: Tensors) -> Tensors:
    encoded = (feeds["encoder_hidden_states"],)
    output = model(decoder_input_ids=feeds["input_ids"], encoder_outputs=encoded, use_cache=True)
    cache = output.past_key_values
    return {
        "logits": output.logits,
        **present(cache.self_attention_cache, "decoder"),
        **present(cache.cross_attention_cache, "encoder"),
    }


def next_step(model: Any, feeds: Tensors) -> Tensors:
    cache = EncoderDecoderCache(past(feeds, "decoder"), past(feeds, "encoder"))
    # The encoder's states must be given, but the cache stands in for them.
    unused = (torch.zeros(1, 1, WIDTH),)
    output = model(decoder_input_ids=feeds["input_ids"], encoder_outputs=unused, past_key_values=cache, use_cache=True)
    return {"logits": output.logits, **present(output.past_key_values.self_attention_cache, "decoder")}


def following(model: Any, feeds: Tensors) -> Tensors:
    """The feeds for one more token after the first step on `feeds`."""
    outputs = first_step(model, feeds)
    ids = outputs.pop("logits")[:, -1:].argmax(-1)
    return {"input_ids": ids, **{name.replace("present", "past_key_values"): value for name, value in outputs.items()}}


def build(folder: Path, _scratch: Path) -> None:
    model = hub.load(WhisperForConditionalGeneration, REPOSITORY)
    hub.copy_files(REPOSITORY, hub.TOKENIZER, folder)

    # The encoder takes 30 seconds, no more and no less.
    cases = [{"input_features": torch.rand(batch, 80, 3000) - 0.5} for batch in (1, 2)]
    axes = {name: {0: "batch_size"} for name in ("input_features", "last_hidden_state")}
    export_checked(model.model.encoder, call_encoder, cases, folder / "encoder.onnx", axes)

    cases = [
        {"input_ids": torch.randint(10000, (batch, tokens)), "encoder_hidden_states": torch.randn(batch, frames, WIDTH)}
        for batch, tokens, frames in [(2, 5, 60), (1, 1, 1500), (3, 40, 100)]
    ]
    shared = {"input_ids": TOKEN_AXES, "logits": TOKEN_AXES, **cache_axes("present", "decoder", "total_length")}
    axes = {**shared, "encoder_hidden_states": {0: "batch_size", 1: "frames"}}
    axes |= cache_axes("present", "encoder", "frames")
    export_checked(model, first_step, cases, folder / "decoder.onnx", axes)

    axes = shared | cache_axes("past_key_values", "decoder", "past_length")
    axes |= cache_axes("past_key_values", "encoder", "frames")
    export_checked(model, next_step, [following(model, feeds) for feeds in cases], folder / "decoder-cache.onnx", axes)
