"""Gradients that cost nothing until they are asked for."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchrf._core.execution import eager
from torchrf._core.trees import map_tensors, tensors_of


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


def checkpointed(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function without keeping its intermediate results for the backward pass."""
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
