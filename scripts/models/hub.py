"""Files and models from Hugging Face, through the hub's own client and its cache."""

import shutil
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import hf_hub_download

from .packages import ModelError

TOKENIZER = ("tokenizer.json", "tokenizer_config.json")


def copy_file(repository: str, file: str, target: Path) -> None:
    try:
        shutil.copyfile(hf_hub_download(repository, file), target)
    except OSError as error:
        raise ModelError(f"{file} of {repository} could not be downloaded. {error}") from None


def copy_files(repository: str, files: tuple[str, ...], folder: Path) -> None:
    for file in files:
        copy_file(repository, file, folder / file)


def load(architecture: Any, repository: str) -> Any:
    """Loads float32 weights from safetensors, so that no pickle is read."""
    try:
        return architecture.from_pretrained(repository, dtype=torch.float32, use_safetensors=True)
    except OSError as error:
        raise ModelError(f"{repository} could not be downloaded. {error}") from None
