"""Gradients that cost nothing until they are asked for."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrf._tensors import eager, map_tensors

T = TypeVar("T")


def tensors_of(tree: Any) -> list[Tensor]:
    """Every tensor in nested containers and plain torchrf objects, each once."""
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(tree, note)
    return found


def snapshot(tree: T) -> T:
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


def recomputed(function: Callable[..., Tensor], *inputs: Any, value: Tensor | None = None) -> Tensor:
    """`function(*inputs)`, keeping no intermediate result: the backward pass runs the function again.

    `value` is the result where it is already known, so that a cached factor can still carry gradients.
    """
    if eager() and torch.is_grad_enabled():
        tracked = [tensor for tensor in tensors_of(inputs) if tensor.requires_grad]
        if tracked:
            return _Recomputed.apply(function, inputs, [value], *tracked)
    return function(*inputs) if value is None else value


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Any, inputs: Any, known: list[Tensor | None], *tracked: Tensor) -> Tensor:
        ctx.function, ctx.inputs, ctx.ids = function, inputs, [id(tensor) for tensor in tracked]
        ctx.save_for_backward(*tracked)
        return (function(*inputs) if known[0] is None else known[0]).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()
        with torch.enable_grad():
            # Aliases stop the inner pass here, even where one input was computed from another.
            aliases = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            by_id = dict(zip(ctx.ids, aliases, strict=True))
            result = ctx.function(*map_tensors(ctx.inputs, lambda tensor: by_id.get(id(tensor), tensor)))
        if not result.requires_grad:
            return (None,) * (3 + len(aliases))
        gradients = torch.autograd.grad(result, aliases, gradient, create_graph=again, allow_unused=True)
        return None, None, None, *gradients
