"""The RITA imputer of models/rita.ts, under the same weight names, in a form that trains on a sample of tokens."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(frozen=True)
class Sizes:
    width: int
    heads: int
    layers: int
    hidden: int
    kernel: int


class Attention(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.heads = sizes.heads
        self.query, self.key, self.value, self.output = (nn.Linear(sizes.width, sizes.width) for _ in range(4))

    def forward(self, x: Tensor, keys: int) -> Tensor:
        parts = self.query(x), self.key(x[:, :keys]), self.value(x[:, :keys])
        mixed = functional.scaled_dot_product_attention(
            *(part.unflatten(2, (self.heads, -1)).transpose(1, 2) for part in parts)
        )
        return self.output(mixed.transpose(1, 2).flatten(2))


class Layer(nn.Module):
    def __init__(self, sizes: Sizes) -> None:
        super().__init__()
        self.attention = Attention(sizes)
        self.feed_forward = nn.ModuleDict(
            {"up": nn.Linear(sizes.width, sizes.hidden), "down": nn.Linear(sizes.hidden, sizes.width)}
        )
        self.attention_norm, self.feed_forward_norm = nn.LayerNorm(sizes.width), nn.LayerNorm(sizes.width)

    def forward(self, x: Tensor, keys: int) -> Tensor:
        x = self.attention_norm(x + self.attention(x, keys))
        return self.feed_forward_norm(x + self.feed_forward.down(functional.gelu(self.feed_forward.up(x))))


class Imputer(nn.Module):
    """Works on signals centred on `level`, which `weights` folds into the biases."""

    def __init__(self, sizes: Sizes, level: float) -> None:
        super().__init__()
        self.level = level
        self.embedding = nn.Linear(sizes.kernel, sizes.width)
        self.layers = nn.ModuleList(Layer(sizes) for _ in range(sizes.layers))
        self.decoder = nn.Linear(sizes.width, 1)

    def forward(self, patches: Tensor, keys: int) -> Tensor:
        """`[batch, tokens, kernel]` to the value at each patch's centre. Only the first `keys` are attended to."""
        x = self.embedding(patches - self.level)
        for layer in self.layers:
            x = layer(x, keys)
        return self.decoder(x).squeeze(2) + self.level

    @torch.no_grad()
    def weights(self) -> dict[str, Tensor]:
        """With the first and last layers shaped as the convolutions that they are."""
        return self.state_dict() | {
            "embedding.weight": self.embedding.weight[:, None].clone(),
            "embedding.bias": self.embedding.bias - self.level * self.embedding.weight.sum(1),
            "decoder.weight": self.decoder.weight.reshape(-1, 1, 1).clone(),
            "decoder.bias": self.decoder.bias + self.level,
        }
