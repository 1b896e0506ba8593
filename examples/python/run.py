"""Runs a rewritten model on attnpack's kernels. `attnpack doctor` shows where the library is.

Usage: python run.py LIBRARY MODEL INPUTS.npz OUTPUTS.npz
"""

import sys

import numpy as np
import onnxruntime as ort

if len(sys.argv) != 5:
    sys.exit(__doc__)
library, model, inputs, outputs = sys.argv[1:]

# Older releases may fail to load the model or, before 1.27, run one site's body in place of another's.
if tuple(map(int, ort.__version__.split(".")[:2])) < (1, 30):
    sys.exit(f"Rewritten models need onnxruntime 1.30 or later, not {ort.__version__}.")

options = ort.SessionOptions()
options.register_custom_ops_library(library)
session = ort.InferenceSession(model, options, providers=["CPUExecutionProvider"])

names = [output.name for output in session.get_outputs()]
results = session.run(names, dict(np.load(inputs)))
np.savez(outputs, **dict(zip(names, results, strict=True)))
