"""The stages of `method=qubo` for objects of a few materials."""

from qct_torch.released import former_names

__getattr__ = former_names(__name__)
