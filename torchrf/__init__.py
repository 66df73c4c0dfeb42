"""Gaussian processes and random fields for PyTorch, GPyTorch and Pyro, with the covariance that was asked for."""

# The names are in `_public.py`. They need torch, which takes seconds to import, and the command must read its flags
# before that. So unless torch is here already, they arrive with the first use of a name or of a module outside `cli/`.
# They all arrive at once: pickles and files may name any class, and torch.compile cannot trace an import.

import importlib
import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

__version__ = "0.1.0"


def _import_public() -> None:
    public = importlib.import_module("torchrf._public")
    globals().update({name: getattr(public, name) for name in public.__all__}, __all__=public.__all__)


class _FirstImport:
    """A finder that follows the first import of one of our modules with that of all the others."""

    waiting = True

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if (
            not self.waiting
            or name.rpartition(".")[0] != "torchrf"
            or name in ("torchrf.cli", "torchrf.__main__")
        ):
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:
            # An old pickle may name a module that is gone. The finder that makes it up comes with the rest.
            _import_public()
            return None
        loader, execute = spec.loader, spec.loader.exec_module

        def execute_first(module: ModuleType) -> None:
            del loader.exec_module
            is_first, self.waiting = self.waiting, False
            execute(module)
            if is_first:
                _import_public()

        loader.exec_module = execute_first
        return spec


def __getattr__(name: str) -> Any:
    if name == "__all__" or not name.startswith("_"):
        spec = PathFinder.find_spec(f"torchrf.{name}", __path__)
        if spec is not None and spec.origin is not None:
            return importlib.import_module(spec.name)
        if "__all__" not in globals():
            _import_public()
    if name not in globals():
        raise AttributeError(f"module 'torchrf' has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    _import_public()
    return sorted(globals())


if "torch" in sys.modules:
    _import_public()
else:
    sys.meta_path.insert(0, _FirstImport())
