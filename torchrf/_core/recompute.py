"""Gradients that cost nothing until they are asked for."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchrf._core.execution import eager, full_precision
from torchrf._core.trees import map_tensors


def recomputed(function: Callable[..., Tensor], *inputs: Any, value: Tensor | None = None) -> Tensor:
    """`function(*inputs)`, keeping no intermediate result: the backward pass runs the function again.

    The inputs may be trees of tensors. `value` is the result where it is already known, so that a cached factor can
    still carry gradients to them.
    """
    if not (eager() and torch.is_grad_enabled()):
        return function(*inputs) if value is None else value
    if value is None and torch.autograd.forward_ad._current_level >= 0:
        return function(*inputs)
    tracked: list[Tensor] = []

    def cut(tensor: Tensor) -> Tensor:
        if not tensor.requires_grad:
            return tensor
        tracked.append(tensor)
        return tensor.detach()

    constants = map_tensors(inputs, cut)
    if value is None:
        value = function(*constants)
        if value.requires_grad:
            # A user's function closes over a parameter, which only a recorded graph can reach.
            return checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=False)
    return _Recomputed.apply(function, inputs, [value], *tracked) if tracked else value


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Any, inputs: Any, value: list[Tensor], *tracked: Tensor) -> Tensor:
        ctx.function, ctx.inputs, ctx.ids = function, inputs, [id(tensor) for tensor in tracked]
        ctx.save_for_backward(*tracked)
        return value[0].detach()

    @staticmethod
    @full_precision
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
