"""Nested containers and plain torchrf objects, treated as trees of tensors."""

import contextlib
import copy
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchrf._core.devices import precise_device

T = TypeVar("T")

# Attributes of a module that say nothing about what it computes.
_MACHINERY = {*vars(gpytorch.Module()), "distance_module"}


def map_tensors(tree: T, function: Callable[[Tensor], Tensor], device: torch.device | None = None) -> T:
    """A copy of nested containers and plain torchrf objects, with `function` applied to each tensor.

    Attributes named `*_cache` become None in the copy. `device` replaces every device that is named in it.
    """
    seen: dict[int, Any] = {}

    def visit(node: Any) -> Any:
        if id(node) not in seen:
            seen[id(node)] = rebuild(node)
        return seen[id(node)]

    def rebuild(node: Any) -> Any:
        if isinstance(node, Tensor):
            return function(node)
        if node is None or isinstance(node, int | float | str):
            return node
        if isinstance(node, torch.device):
            return device or node
        if type(node) in (list, tuple):
            return type(node)([visit(item) for item in node])
        if isinstance(node, tuple) and hasattr(node, "_make"):
            return node._make(visit(item) for item in node)
        if type(node) is dict:
            return {key: visit(item) for key, item in node.items()}
        ours = any(base.__module__.startswith("torchrf.") for base in type(node).__mro__)
        if ours and not isinstance(node, torch.nn.Module):
            clone = copy.copy(node)
            vars(clone).update(
                {key: None if key.endswith("_cache") else visit(item) for key, item in vars(node).items()}
            )
            return clone
        return node

    return visit(tree)


def serving(tree: T, device: torch.device) -> T:
    """A copy of a plan, a basis or the like for results on `device`. It lives on `precise_device`."""
    place = precise_device(device)
    return map_tensors(tree, lambda tensor: tensor.to(place), place)


def tensors_of(tree: Any) -> list[Tensor]:
    """Every tensor in nested containers and plain torchrf objects, each once."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(tree, note)
    return found


def detached(tree: T) -> T:
    """A copy without history that is safe to keep, even when made in inference mode."""
    with torch.inference_mode(False):
        return map_tensors(tree, lambda tensor: tensor.detach().clone())


def same_values(first: Any, second: Any) -> bool:
    """Whether two trees hold equal tensors and numbers."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        if first.device != second.device and precise_device(first.device) == precise_device(second.device):
            first, second = first.cpu(), second.cpu()
        return (first.device, first.dtype) == (second.device, second.dtype) and torch.equal(first, second)
    if type(first) is not type(second):
        return False
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same_values, first, second))
    if isinstance(first, dict):
        keys = [key for key in first.keys() | second.keys() if not str(key).endswith("_cache")]
        return all(same_values(first.get(key), second.get(key)) for key in keys)
    if isinstance(first, torch.nn.Module):
        return first is second or (
            structure(first) == structure(second) and same_values(fixed_tensors(first), fixed_tensors(second))
        )
    if type(first).__module__.startswith("torchrf."):
        return same_values(vars(first), vars(second))
    return not isinstance(first, int | float | str | types.FunctionType) or first == second


def structure(module: torch.nn.Module) -> list[Any]:
    """All that a module is made of except its tensors' values: classes, plain attributes and functions.

    The result compares by `==`, and making it reads no tensor. Priors are left out, as they change no value.
    """
    found: list[Any] = [type(module)]
    for name, value in _own_attributes(module):
        if not isinstance(value, Tensor):
            found.append((name, _comparable(value, depth=3)))
    found += [(name, value.shape) for name, value in module._buffers.items() if value is not None]
    for name, child in module._modules.items():
        if child is not None and not isinstance(child, gpytorch.priors.Prior):
            found.append((name, structure(child)))
    return found


def fixed_tensors(module: torch.nn.Module) -> list[Tensor]:
    """A module's buffers, the tensors that it holds as plain attributes, and those that its functions capture."""
    parts = list(module.modules())
    buffers = {id(value): value for part in parts for value in part._buffers.values() if value is not None}
    loose = [
        value
        for part in parts
        for name, value in _own_attributes(part)
        # GPyTorch's random modules hold a parameter as a plain tensor, beside its constraint.
        if isinstance(value, Tensor)
        and f"{name}_constraint" not in part._modules
        and not isinstance(part, gpytorch.priors.Prior)
    ]
    held = [value for part in parts for _, value in _own_attributes(part)]
    return [*buffers.values(), *loose, *[tensor for value in held for tensor in captured_parameters(value)]]


def captured_parameters(function: Any) -> list[Tensor]:
    """The trainable tensors that a plain function or a method names itself, as `lambda x: net(x).exp()` does."""
    if not isinstance(getattr(function, "__func__", function), types.FunctionType):
        return []
    named = [getattr(function, "__self__", None), *(function.__defaults__ or ())]
    named += [function.__globals__.get(name) for name in function.__code__.co_names]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable is not bound yet.
            named.append(cell.cell_contents)
    found = [value for value in named if isinstance(value, Tensor) and value.requires_grad]
    return found + [
        value for item in named if isinstance(item, torch.nn.Module) for value in item.parameters()
    ]


def _own_attributes(item: Any) -> list[tuple[str, Any]]:
    return [
        (name, value)
        for name, value in getattr(item, "__dict__", {}).items()
        if name not in _MACHINERY and "cache" not in name and not name.startswith("_pyro")
    ]


def _comparable(value: Any, depth: int) -> Any:
    """A copy that a later change in place does not reach. Functions and classes stand for themselves."""
    if value is None or isinstance(value, int | float | str | np.generic):
        return value if value == value else "nan"
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        return value
    if isinstance(value, types.MethodType):
        return value.__func__
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if depth == 0 or isinstance(value, Tensor):
        return type(value)
    if isinstance(value, list | tuple):
        return [_comparable(item, depth - 1) for item in value]
    if isinstance(value, dict):
        return {key: _comparable(item, depth - 1) for key, item in value.items()}
    if isinstance(value, functools.partial):
        return _comparable([value.func, value.args, value.keywords], depth)
    return type(value), _comparable(dict(_own_attributes(value)), depth)
