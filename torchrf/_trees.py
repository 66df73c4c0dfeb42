"""Nested containers and plain torchrf objects, treated as trees of tensors."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def map_tensors(tree: T, function: Callable[[Tensor], Tensor]) -> T:
    """A copy of nested containers and plain torchrf objects, with `function` applied to each tensor.

    Attributes named `*_cache` become None in the copy.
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
        return (first.device, first.dtype) == (second.device, second.dtype) and torch.equal(first, second)
    if type(first) is not type(second):
        return False
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(same_values, first, second))
    if isinstance(first, dict):
        keys = [key for key in first.keys() | second.keys() if not str(key).endswith("_cache")]
        return all(same_values(first.get(key), second.get(key)) for key in keys)
    if type(first).__module__.startswith("torchrf.") and not isinstance(first, torch.nn.Module):
        return same_values(vars(first), vars(second))
    return not isinstance(first, int | float) or first == second
