"""The data module through which a scan reaches training and evaluation alike."""

from typing import NamedTuple, cast

from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset


class Rays(NamedTuple):
    """One batch: all measurements of a scan, as (..., views, bins), and their weights."""

    sinogram: Tensor
    weights: Tensor


class ScanData(LightningDataModule):
    """Serves a whole scan once for evaluation, or once a step for training. It holds no truth."""

    def __init__(self, rays: Rays, steps: int = 1) -> None:
        super().__init__()
        self.rays = rays
        self.steps = steps

    def train_dataloader(self) -> DataLoader[Rays]:
        return self._repeated(self.steps)

    def test_dataloader(self) -> DataLoader[Rays]:
        return self._repeated(1)

    def _repeated(self, count: int) -> DataLoader[Rays]:
        return DataLoader(cast(Dataset[Rays], [self.rays] * count), batch_size=None)
