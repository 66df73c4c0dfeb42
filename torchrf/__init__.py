"""Random functions for PyTorch, GPyTorch and Pyro."""

import importlib
import importlib.util
from typing import Any

__version__ = "0.1.0"

_LAYERS = ["errors", "domains", "operators", "kernels", "path", "field", "conditioning", "regression", "data", "saving"]


def __getattr__(name: str) -> Any:
    if not name.startswith("_"):
        if importlib.util.find_spec(f"torchrf.{name}"):
            return importlib.import_module(f"torchrf.{name}")
        for layer in _LAYERS:
            if importlib.util.find_spec(f"torchrf.{layer}"):
                module = importlib.import_module(f"torchrf.{layer}")
                if hasattr(module, name):
                    return getattr(module, name)
    raise AttributeError(f"module 'torchrf' has no attribute {name!r}")
