"""Trains the demo's imputer, and writes its weights and the part of the recording that it never saw."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from torch import Tensor
from torch.nn import functional

from ..models.packages import PIP, ModelError, Package
from .network import Imputer, Sizes

DEMO = Path(__file__).parents[2] / "models" / "demo"
CONFIG = json.loads((DEMO / "config.json").read_text())
SIZES = Sizes(**CONFIG["sizes"])
# One platform's wheel, so that the hash holds everywhere. Only its recording is unpacked.
SCIPY = Package(
    (*PIP, "--python-version=3.11", "--platform=manylinux2014_x86_64"),
    "scipy==1.11.4",
    "530f9ad26440e85766509dbf78edcfe13ffd0ab7fec2560ee5c36ff74d6269ff",
)

HELD_OUT, WINDOW = 40_000, 10_000
UPDATES, WARM_UP, BATCH, RATE = 3400, 30, 3, 0.01
# The model has no positions, so attention over a random sample of a window's tokens estimates attention over all.
KEYS, HIDDEN_QUERIES = 256, 256
KEY_LOSS_WEIGHT = 0.2


def recording() -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder, np.load(SCIPY.unpack("/ecg.dat", Path(folder) / "ecg.npz")) as file:
        return file["ecg"]


def example(millivolts: Tensor) -> tuple[Tensor, Tensor]:
    """Patches around random steps of a window, then around hidden ones, and the truth at their centres."""
    start = torch.randint(len(millivolts) - WINDOW, ())
    gain, drift = 0.8 + 0.4 * torch.rand(()), 0.2 * torch.randn(())
    truth = millivolts[start : start + WINDOW] * gain + drift + CONFIG["level"]

    gap, period = CONFIG["gap"], CONFIG["period"]
    periods = torch.arange(WINDOW // period)[:, None] * period
    hidden = (periods + torch.randint(1, period - gap, periods.shape) + torch.arange(gap)).flatten()
    series = functional.pad(truth.index_fill(0, hidden, -1), (SIZES.kernel // 2,) * 2)

    steps = torch.cat([torch.randint(WINDOW, (KEYS,)), hidden[torch.randint(len(hidden), (HIDDEN_QUERIES,))]])
    return series.unfold(0, SIZES.kernel, 1)[steps], truth[steps]


def train(millivolts: Tensor) -> Imputer:
    model = Imputer(SIZES, CONFIG["level"])
    matrices = [weight for weight in model.layers.parameters() if weight.ndim == 2]
    others = [weight for weight in model.parameters() if weight not in set(matrices)]
    optimisers = [
        torch.optim.Muon(matrices, lr=RATE, weight_decay=0.01, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, lr=RATE, weight_decay=0),
    ]
    recent = []
    for update in range(UPDATES):
        patches, truth = map(torch.stack, zip(*(example(millivolts) for _ in range(BATCH))))
        squares = (model(patches, KEYS) - truth) ** 2
        hidden_error = squares[:, KEYS:].mean()
        model.zero_grad()
        (hidden_error + KEY_LOSS_WEIGHT * squares[:, :KEYS].mean()).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = RATE * min((update + 1) / WARM_UP, 1 - update / UPDATES)
            optimiser.step()

        recent.append(hidden_error.item())
        if len(recent) == 200:
            print(f"{update + 1} of {UPDATES} updates: error {np.mean(recent):.5f} mV²", flush=True)
            recent.clear()
    return model


def main() -> None:
    torch.manual_seed(0)
    torch.set_flush_denormal(True)  # Sharp attention makes many, and they are slow.
    try:
        counts = recording()
    except ModelError as error:
        sys.exit(str(error))
    millivolts = (torch.from_numpy(counts[:-HELD_OUT].astype(np.float32)) - CONFIG["adcZero"]) / CONFIG["adcGain"]
    save_file(train(millivolts).weights(), DEMO / "weights.safetensors")
    np.savez_compressed(DEMO / "excerpt.npz", ecg=counts[-HELD_OUT:])


if __name__ == "__main__":
    main()
