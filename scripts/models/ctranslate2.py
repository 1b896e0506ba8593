"""Reads CTranslate2's `model.bin`, version 6: a header, named tensors, then aliases, all little-endian."""

import struct
from pathlib import Path

import numpy as np

from .packages import ModelError

TYPES = ["<f4", "i1", "<i2", "<i4", "<f2"]


def read_tensors(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:

        def number(code: str) -> int:
            return struct.unpack(f"<{code}", file.read(struct.calcsize(code)))[0]

        def string() -> str:
            return file.read(number("H")).rstrip(b"\0").decode()

        if (version := number("I")) != 6:
            raise ModelError(f"{path.name} has CTranslate2 format {version}, and only 6 can be read.")
        _architecture, _revision = string(), number("I")
        tensors = {}
        for _ in range(number("I")):
            name = string()
            shape = [number("I") for _ in range(number("B"))]
            dtype = TYPES[number("B")]
            tensors[name] = np.frombuffer(file.read(number("I")), dtype).reshape(shape)
        for _ in range(number("I")):
            alias = string()
            tensors[alias] = tensors[string()]
        return tensors
