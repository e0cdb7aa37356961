"""The data module through which a scan reaches training and evaluation alike."""

from typing import NamedTuple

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
        return DataLoader(_Repeated(self.rays, self.steps), batch_size=None)

    def test_dataloader(self) -> DataLoader[Rays]:
        return DataLoader(_Repeated(self.rays, 1), batch_size=None)


class _Repeated(Dataset[Rays]):
    def __init__(self, rays: Rays, count: int) -> None:
        self.rays = rays
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Rays:
        return self.rays
