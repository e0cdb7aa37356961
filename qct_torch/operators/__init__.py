"""The projector and its back ends."""

from qct_torch.operators.projector import Projector

__all__ = ["Projector"]
