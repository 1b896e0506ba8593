"""Applies the tools that users run on a model. Takes [tool, source, target] triples as JSON, and prints the faults."""

import json
import logging
import sys

import onnx
import onnxruntime
import onnxslim
from onnxruntime.quantization import quantize_dynamic
from onnxruntime.transformers.float16 import convert_float_to_float16
from onnxruntime.transformers.optimizer import optimize_model


def slim(source, target):
    onnx.save(onnxslim.slim(onnx.load(source)), target)


def float16(source, target):
    onnx.save(convert_float_to_float16(onnx.load(source), keep_io_types=True), target)


def quantise(source, target):
    quantize_dynamic(source, target)


def optimise(source, target):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = target
    options.intra_op_num_threads = 1
    onnxruntime.InferenceSession(source, options)


def fuse(source, target):
    optimize_model(source, opt_level=0).save_model_to_file(target)


TOOLS = {tool.__name__: tool for tool in (slim, float16, quantise, optimise, fuse)}

logging.disable()
onnxruntime.set_default_logger_severity(4)
faults = {}
for name, source, target in json.load(sys.stdin):
    try:
        TOOLS[name](source, target)
    except Exception as error:  # noqa: BLE001
        faults[target] = f"{type(error).__name__}: {str(error)[:300]}"
print("\n" + json.dumps(faults))
