"""Gives a PyTorch model flat named inputs and outputs, exports it, and compares the export with it."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch
import transformers

Tensors = dict[str, torch.Tensor]
Axes = dict[str, dict[int, str]]

TOKEN_AXES = {0: "batch_size", 1: "sequence_length"}


class Flat(torch.nn.Module):
    """Calls `model` through `call`, which maps named inputs to named outputs. The modelling code stays untouched."""

    def __init__(self, model: torch.nn.Module, call: Callable[[Any, Tensors], Tensors], inputs: list[str]) -> None:
        super().__init__()
        self.model, self.call, self.inputs = model, call, inputs
        self.eval()

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self.named(dict(zip(self.inputs, tensors, strict=True))).values())

    def named(self, feeds: Tensors) -> Tensors:
        return self.call(self.model, feeds)


def call_encoder(model: Any, feeds: Tensors) -> Tensors:
    return {"last_hidden_state": model(**feeds).last_hidden_state}


def silence() -> None:
    """The tracer warns of every branch on a shape. Checking other shapes afterwards is the better test."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    transformers.logging.disable_progress_bar()


def trace(flat: Flat, feeds: Tensors, path: Path, axes: Axes, opset: int = 17, **options: Any) -> None:
    """Exports with the TorchScript exporter."""
    torch.onnx.export(
        flat,
        tuple(feeds.values()),
        str(path),
        dynamo=False,
        opset_version=opset,
        input_names=list(feeds),
        output_names=list(flat.named(feeds)),
        dynamic_axes=axes,
        **options,
    )


def open_session(path: Path) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    return onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])


def run(session: onnxruntime.InferenceSession, feeds: Tensors) -> list[np.ndarray]:
    return session.run(None, {name: tensor.numpy() for name, tensor in feeds.items()})


def relative_error(actual: np.ndarray, expected: np.ndarray) -> float:
    expected = expected.astype(np.float64)
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def export_error(flat: Flat, session: onnxruntime.InferenceSession, feeds: Tensors) -> float:
    """The relative error of the worst output.

    Padded positions are left out: a row with every key masked has no agreed value, and PyTorch's fused attention
    differs there from its own export.
    """
    errors = []
    for actual, tensor in zip(run(session, feeds), flat.named(feeds).values(), strict=True):
        expected = tensor.numpy()
        if "attention_mask" in feeds:
            if expected.ndim == 4:  # A cache: [batch, heads, tokens, channels].
                actual, expected = actual.swapaxes(1, 2), expected.swapaxes(1, 2)
            real = feeds["attention_mask"].numpy()[:, -expected.shape[1] :] == 1
            actual, expected = actual[real], expected[real]
        errors.append(relative_error(actual, expected))
    return float(np.max(errors))


def check_export(flat: Flat, path: Path, cases: list[Tensors], tolerance: float = 1e-4) -> float:
    session = open_session(path)
    error = float(np.max([export_error(flat, session, feeds) for feeds in cases]))
    if not error <= tolerance:
        raise ValueError(f"{path.name} differs from PyTorch by {error:.1e}")
    return error


def export_checked(
    model: torch.nn.Module, call: Callable[[Any, Tensors], Tensors], cases: list[Tensors], path: Path, axes: Axes
) -> None:
    """Traces the first case, then checks all of them."""
    flat = Flat(model, call, list(cases[0]))
    trace(flat, cases[0], path, axes)
    print(f"  {path.name} is within {check_export(flat, path, cases):.1e} of PyTorch on {len(cases)} shapes")
