"""Builds one model of the catalog into a folder: `python -m scripts.models.build NAME FOLDER`."""

import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

from . import encoders, generators, photographs, smollm2, smollm2_fused, speech, voices, whisper
from .exporting import silence
from .packages import MOBY_DICK, ModelError


def prose(folder: Path, _scratch: Path) -> None:
    with tarfile.open(MOBY_DICK.download()) as archive:
        chapters = [archive.extractfile(f"package/data/chapter_{number}.txt").read() for number in range(1, 136)]
    (folder / "moby-dick.txt").write_bytes(b"\n\n".join(chapter.strip() for chapter in chapters))


BUILDERS: dict[str, Callable[[Path, Path], object]] = {
    "prose": prose,
    "speech": speech.build,
    "photographs": photographs.build,
    "minilm": encoders.minilm,
    "dinov2": encoders.dinov2,
    "wav2vec2": encoders.wav2vec2,
    "whisper": whisper.build,
    "smollm2": smollm2.build,
    "smollm2-fused": smollm2_fused.build,
    "distilgpt2": generators.distilgpt2,
    "flan-t5": generators.flan_t5,
    "piper": voices.piper,
    "kokoro": voices.kokoro,
}


def main(name: str, folder: str) -> None:
    silence()
    torch.manual_seed(0)
    try:
        with torch.no_grad(), tempfile.TemporaryDirectory() as scratch:
            BUILDERS[name](Path(folder), Path(scratch))
    except ModelError as error:
        sys.exit(f"  {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
