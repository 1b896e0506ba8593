"""Runs ONNX Runtime's transformer optimiser: optimise.py MODEL OUT MODEL_TYPE."""

import os
import sys

from onnxruntime.transformers.optimizer import optimize_model


def main(source: str, destination: str, model_type: str) -> None:
    # Level 0 leaves the machine-specific optimisations to the session that loads the result.
    optimised = optimize_model(source, model_type=model_type, opt_level=0)
    fused = {name: count for name, count in optimised.get_fused_operator_statistics().items() if count}
    print(f"ORT's optimiser fused: {fused or 'nothing'}")
    optimised.save_model_to_file(f"{destination}.partial")
    os.replace(f"{destination}.partial", destination)


if __name__ == "__main__":
    main(*sys.argv[1:])
