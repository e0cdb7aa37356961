"""Let CPU tensors take the route of CUDA ones, and count what they do on it."""

from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CARD = torch.device("cuda", 0)
_PROPERTIES = {"device": CARD, "is_cpu": False, "is_cuda": True}
_FETCHES = {"cpu", "tolist", "item", "__bool__", "__float__", "__int__", "__index__", "nonzero"}


def is_on_card(value):
    return isinstance(value, Tensor) and vars(value).get("is_on_card", False)


class Card(TorchFunctionMode):
    """Tensors that are sent to CUDA stay where they are, but say that they are there.

    As in CUDA, they mix with no host tensor but a scalar or an index.

    Attributes:
        calls: Of torch's functions and methods.
        fetches: The name and the number of values of each copy to the host.
    """

    def __init__(self):
        super().__init__()
        self.calls, self.fetches = 0, []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        if name == "__get__":
            name = getattr(function.__self__, "__name__", "")
            if name in _PROPERTIES and is_on_card(args[0]):
                return _PROPERTIES[name]
        if name == "_has_compatible_shallow_copy_type":  # so that a module takes the moved tensors
            return False
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        on_card = any(map(is_on_card, tensors))
        if name == "numpy" and on_card and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        devices = [at for at in (*args[1:2], kwargs.get("device")) if _is_device(at)]
        if devices or name in ("to", "cpu", "numpy"):
            target = (
                torch.device(devices[0]).type == "cuda" if devices else name == "to" and on_card
            )
            target = is_on_card(args[1]) if name == "to" and len(tensors) > 1 else target
            if args and is_on_card(args[0]) and not target and not name.startswith("new_"):
                self.fetches.append((name, args[0].numel()))
            args = ["cpu" if _is_device(at) else at for at in args]
            kwargs |= {"device": "cpu"} if kwargs.get("device") else {}
            result = function(*args, **kwargs)
            if args and result is args[0] and target != is_on_card(result):
                result = result.clone()
            return self._placed(result, target)
        hosted = [each for each in tensors if each.ndim and not is_on_card(each)]
        if on_card and hosted and name not in ("__getitem__", "__setitem__", "copy_", "view_as"):
            raise RuntimeError(f"Expected all tensors of {name} to be on the same device")
        is_masked = name == "__getitem__" and any(each.dtype == torch.bool for each in tensors[1:])
        if on_card and (name in _FETCHES or is_masked):
            self.fetches.append((name, args[0].numel()))
        return self._placed(function(*args, **kwargs), on_card and name != "copy_")

    def _placed(self, result, on_card):
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)]
        self.calls += bool(tensors)
        for tensor in tensors if on_card else ():
            tensor.is_on_card = True
        return result


class Operations(TorchDispatchMode):
    """Counts what reaches torch's dispatcher, views included."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


class _Generator(torch.Generator):
    def __new__(cls, device=None):
        return super().__new__(cls)


@contextmanager
def pretended_card(patch, free=8e9):
    patch.setattr(torch, "Generator", _Generator)
    patch.setattr(torch.cuda, "mem_get_info", lambda device: (free, free))
    patch.setattr(torch.cuda, "device_count", lambda: 1)
    for name in ("memory_reserved", "memory_allocated"):
        patch.setattr(torch.cuda, name, lambda device: 0)
    with Card() as card:
        yield card


def _is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value in ("cpu", "cuda"))
