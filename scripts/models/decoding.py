"""Calls causal language models with Optimum's names for the cache."""

from typing import Any

import torch
import transformers

from .exporting import TOKEN_AXES, Axes, Tensors

LEGACY = transformers.__version__.startswith("4.")


def cache_names(prefix: str, layers: int) -> list[str]:
    return [f"{prefix}.{layer}.{part}" for layer in range(layers) for part in ("key", "value")]


def cache_axes(layers: int) -> Axes:
    total = "total_sequence_length"
    return {
        **dict.fromkeys(["input_ids", "position_ids", "logits"], TOKEN_AXES),
        "attention_mask": {0: "batch_size", 1: total},
        **{name: {0: "batch_size", 2: "past_sequence_length"} for name in cache_names("past_key_values", layers)},
        **{name: {0: "batch_size", 2: total} for name in cache_names("present", layers)},
    }


def prompt(batch: int, tokens: int, padding: slice = slice(0)) -> Tensors:
    mask = torch.ones(batch, tokens, dtype=torch.int64)
    mask[-1, padding] = 0
    return {"input_ids": torch.randint(100, 10000, (batch, tokens)), "attention_mask": mask}


def positions(mask: torch.Tensor, new_tokens: int) -> torch.Tensor:
    return (mask.cumsum(1) - 1).clamp(min=0)[:, -new_tokens:].contiguous()


def call_without_cache(model: Any, feeds: Tensors) -> Tensors:
    return {"logits": model(**feeds, use_cache=False).logits}


def call_with_cache(model: Any, feeds: Tensors) -> Tensors:
    layers = model.config.num_hidden_layers
    rest = dict(feeds)
    past = [rest.pop(name) for name in cache_names("past_key_values", layers)]
    pairs = tuple(zip(past[::2], past[1::2], strict=True))
    output = model(**rest, past_key_values=pairs if LEGACY else transformers.DynamicCache(pairs), use_cache=True)
    present = [tensor for layer in output.past_key_values for tensor in layer[:2]]
    return {"logits": output.logits, **dict(zip(cache_names("present", layers), present, strict=True))}
