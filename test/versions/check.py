"""Runs the jobs of jobs.ts on Python's onnxruntime, which must have this version: check.py VERSION LIBRARY"""

import json
import os
import sys

import numpy as np
import onnxruntime


def to_array(tensor):
    return np.array(tensor["data"], tensor["type"]).reshape(tensor["dims"])


def run_each(path, cases, library=None):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    if library:
        options.register_custom_ops_library(library)
    session = onnxruntime.InferenceSession(path, options)
    names = [output.name for output in session.get_outputs()]
    feeds = [{name: to_array(tensor) for name, tensor in case["inputs"].items()} for case in cases]
    return [dict(zip(names, session.run(names, each), strict=True)) for each in feeds]


def is_excused(job):
    """Whether this version cannot run the original either."""
    try:
        if "original" in job:
            run_each(job["original"], job["cases"])
    except Exception:  # noqa: BLE001
        return True
    return False


def check(results, job):
    for outputs, case in zip(results, job["cases"], strict=True):
        for name, tensor in case["outputs"].items():
            actual = outputs[name].astype(np.float64)
            expected = to_array(tensor).astype(np.float64)
            assert actual.shape == expected.shape, f"{name} has the shape {actual.shape}"
            error = np.linalg.norm(actual - expected)
            assert error <= job["tolerance"] * np.linalg.norm(expected), f"{name} is off by {error}"


version, library = sys.argv[1:]
assert onnxruntime.__version__ == version, onnxruntime.__version__
onnxruntime.set_default_logger_severity(4)
with open(os.environ["ATTNPACK_JOBS"]) as file:
    jobs = json.load(file)

counts = {"passing": 0, "pending": 0, "failing": 0}
for job in jobs:
    try:
        check(run_each(job["portable"], job["cases"]), job)
        check(run_each(job["kernels"], job["cases"], library), job)
        counts["passing"] += 1
    except Exception as error:  # noqa: BLE001
        if not isinstance(error, AssertionError) and is_excused(job):
            counts["pending"] += 1
        else:
            print(f"  {job['name']}: {error}")
            counts["failing"] += 1
for outcome, count in counts.items():
    print(f"  {count} {outcome}")
sys.exit(1 if counts["failing"] else 0)
