"""Import tomosipo in a state that works under numpy 2."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np


class _Numpy1:
    """numpy, with `array(copy=False)` meaning "copy only if needed" as it did before version 2."""

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def array(*values: Any, copy: bool | None = True, **options: Any) -> np.ndarray:
        return np.array(*values, copy=copy or None, **options)


def import_tomosipo() -> ModuleType:
    """The package, with torch support. tomosipo 0.6 relies on numpy 1; only its view changes."""
    tomosipo = import_module("tomosipo")
    import_module("tomosipo.torch_support")
    for name, module in list(sys.modules.items()):
        if name.startswith("tomosipo.") and getattr(module, "np", None) is np:
            vars(module)["np"] = _Numpy1()
    return tomosipo
