"""The registry of other packages' classes and functions that a file may name."""

import contextlib
import functools
import importlib
import pkgutil
import sys
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.utils import transforms
from torch import nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

_LAWS = (Distribution, Transform, Constraint)
# A public package, the modules that define its classes, and what those must derive from. Inner packages come first.
_PACKAGES: dict[str, tuple[str, tuple[type, ...]]] = {
    "gpytorch.constraints": ("gpytorch.constraints", (nn.Module,)),
    "gpytorch.kernels.keops": ("gpytorch.kernels.keops", (nn.Module,)),
    "gpytorch.kernels": ("gpytorch.kernels", (nn.Module,)),
    "gpytorch.means": ("gpytorch.means", (nn.Module,)),
    "gpytorch.priors": ("gpytorch.priors", (nn.Module,)),
    "botorch.models.kernels": ("botorch.models.kernels", (nn.Module,)),
    "botorch.models.transforms": ("botorch.models.transforms", (nn.Module,)),
    "botorch.utils.constraints": ("botorch.utils.constraints", (nn.Module,)),
    "torch.nn": ("torch.nn.modules", (nn.Module,)),
    "torch.distributions.constraints": ("torch.distributions.constraints", _LAWS),
    "torch.distributions": ("torch.distributions", _LAWS),
    "pyro.distributions.constraints": ("pyro.distributions.constraints", _LAWS),
    "pyro.distributions.transforms": ("pyro.distributions.transforms", _LAWS),
    "pyro.distributions": ("pyro.distributions", _LAWS),
}
_POINTWISE = ("abs", "cos", "exp", "expm1", "log", "log1p", "sigmoid", "sin", "sqrt", "square", "tanh")
FUNCTIONS: dict[str, Callable] = {
    **{f"torch.{name}": getattr(torch, name) for name in _POINTWISE},
    "torch.softplus": nn.functional.softplus,
    "gpytorch.inv_softplus": transforms.inv_softplus,
    "gpytorch.inv_sigmoid": transforms.inv_sigmoid,
}


def function_name(item: Any) -> str | None:
    """What a file calls this function; None if it is not listed."""
    return next((name for name, function in FUNCTIONS.items() if item is function), None)


def foreign_name(kind: type) -> str | None:
    """What a file calls this class, such as `gpytorch.kernels.RBFKernel`; None if it is not listed."""
    name = public_name(kind.__module__, kind.__qualname__)
    return name if name is not None and find_foreign(name) is kind else None


def public_name(module: str, name: str) -> str | None:
    """A class's name in its public package, which stays when the package rearranges its files."""
    package = _package_of(module)
    return package and f"{package}.{name.lstrip('_')}"


def find_foreign(name: str) -> type | None:
    """The inverse of `foreign_name`."""
    package, _, short = name.rpartition(".")
    return _classes(package).get(short) if package in _PACKAGES else None


def _package_of(module: str) -> str | None:
    return next((name for name, (home, _) in _PACKAGES.items() if f"{module}.".startswith(f"{home}.")), None)


@functools.cache
def _classes(package: str) -> dict[str, type]:
    home, bases = _PACKAGES[package]
    try:
        root = importlib.import_module(home)
    except ImportError:
        return {}
    # Not every package imports all its modules.
    for entry in pkgutil.iter_modules(getattr(root, "__path__", [])):
        with contextlib.suppress(ImportError):
            if not entry.ispkg:
                importlib.import_module(f"{home}.{entry.name}")
    modules = [name for name in sorted(sys.modules) if name.startswith(home) and _package_of(name) == package]
    found = [
        value
        for name in modules
        for value in list(vars(sys.modules[name]).values())
        if isinstance(value, type) and value.__module__ == name and issubclass(value, bases)
    ]
    # Of two classes with one name, the one that the package exports comes last, and wins.
    found.sort(key=lambda kind: (vars(root).get(kind.__name__) is kind, not kind.__name__.startswith("_")))
    return {kind.__qualname__.lstrip("_"): kind for kind in found}
