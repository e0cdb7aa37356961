"""The multiresolution hash encoding (Müller et al., 2022) of an image's pixel centres."""

import math

import torch
from torch import Tensor, nn

_HASH_PRIME = 2_654_435_761
_CORNERS = ((0, 0), (0, 1), (1, 0), (1, 1))


class HashGrid(nn.Module):
    """Calling it gives (pixels, levels * features), interpolated from one trained table a level.

    The levels are laid out as in tiny-cuda-nn, over a square of the image's longer side.
    """

    entries: Tensor
    shares: Tensor

    def __init__(
        self,
        shape: tuple[int, int],
        levels: int,
        features: int,
        base: int,
        growth: float,
        table_size: int,
    ) -> None:
        super().__init__()
        points = torch.cartesian_prod(*(torch.arange(side) + 0.5 for side in shape)) / max(shape)
        corners = torch.tensor(_CORNERS)
        entries, shares = [], []
        self.sizes: list[int] = []
        for level in range(levels):
            scale = base * growth**level - 1
            vertices = math.ceil(scale) + 1
            position = (points.double() * scale + 0.5)[:, None]
            vertex = position.floor().long() + corners
            shares.append((1 - (position - vertex).abs()).prod(-1))
            row, col = vertex.clamp(max=vertices - 1).unbind(-1)
            is_dense = vertices**2 <= table_size
            entry = row * vertices + col if is_dense else (col ^ row * _HASH_PRIME) % table_size
            # The pixels never move, so entries that none of them reads need not exist.
            used, entry = entry.unique(return_inverse=True)
            entries.append(entry + sum(self.sizes))
            self.sizes.append(len(used))
        self.register_buffer("entries", torch.stack(entries, 1).view(-1, len(corners)))
        self.register_buffer("shares", torch.stack(shares, 1).view(-1, len(corners)).float())
        self.table = nn.Parameter(torch.empty(sum(self.sizes), features).uniform_(-1e-4, 1e-4))

    def forward(self) -> Tensor:
        mixed = nn.functional.embedding_bag(
            self.entries, self.table, per_sample_weights=self.shares, mode="sum"
        )
        return mixed.view(-1, len(self.sizes) * self.table.shape[1])
