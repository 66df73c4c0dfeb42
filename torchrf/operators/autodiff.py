"""Multi-indices, and partial derivatives of a pointwise function by automatic differentiation."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrf._core.execution import eager, readable

MultiIndex = tuple[int, ...]
Function = Callable[[Tensor], Tensor]


def unit_index(axis: int, dim: int, order: int = 1) -> MultiIndex:
    """The multi-index of `order` derivatives along one axis."""
    return tuple([order if i == axis else 0 for i in range(dim)])


def add_indices(first: MultiIndex, second: MultiIndex) -> MultiIndex:
    return tuple([a + b for a, b in zip(first, second, strict=True)])


def leibniz(index: MultiIndex) -> list[tuple[MultiIndex, MultiIndex, int]]:
    """The terms (a, b, count) of the product rule ∂^index (fg) = Σ count ∂^a f ∂^b g."""
    terms = []
    for first in itertools.product(*[range(order + 1) for order in index]):
        rest = tuple([order - taken for order, taken in zip(index, first, strict=True)])
        count = math.prod([math.comb(order, taken) for order, taken in zip(index, first, strict=True)])
        terms.append((first, rest, count))
    return terms


def autograd_partials(function: Function, points: Tensor, indices: Sequence[MultiIndex]) -> list[Tensor]:
    """∂^index of `function` at `points` (n, d), for each index.

    Each entry of the function's result must depend on one point only. The results are differentiable
    if grad mode is on, and are computed just the same if it is off.
    """
    if not any(any(index) for index in indices):
        return [function(points)] * len(indices)
    if torch.compiler.is_compiling() or not (eager() or torch.jit.is_tracing()):
        return [_forward_mode(function, index)(points) for index in indices]
    if torch.is_inference_mode_enabled():
        # Reverse mode cannot save the inference tensors that the function may hold.
        with torch.inference_mode(False), torch.no_grad():
            return [_forward_mode(function, index)(points.clone()) for index in indices]
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        x = points.clone() if points.requires_grad else points.detach().clone().requires_grad_()
        values = function(x)
        known = {(0,) * x.shape[-1]: values}
        if not values.requires_grad:
            _require_flat(function, x.detach(), values)
        keep_graph = keep_graph and (points.requires_grad or has_other_leaf(values, [x]))
        results = [_reverse_mode(known, x, index) for index in indices]
    return results if keep_graph else [result.detach() for result in results]


def _require_flat(function: Function, points: Tensor, values: Tensor) -> None:
    """Refuse a function that has a slope which autograd cannot see. Constants and steps have none."""
    if not (readable(values) and values.numel()):
        return
    epsilon = torch.finfo(points.dtype).eps
    extent = points.amax(0) - points.amin(0)
    step = 1e-6 * torch.where(extent > 0, extent, 1) + 8 * epsilon * points.abs().amax(0)
    near, far = function(points + step), function(points + 2 * step)
    # A jump may lie within one of the two steps, but not within both.
    if bool(((near != values) & (far != near) & values.isfinite()).any()):
        raise ValueError(
            "a function of x must be differentiated here, but autograd cannot follow it; write the mean, drift, "
            "basis or coefficient in torch, without NumPy or detach, or use no derivatives"
        )


def has_other_leaf(values: Tensor, leaves: Sequence[Tensor]) -> bool:
    """Whether gradients of `values` reach anything but `leaves`."""
    known = {id(leaf) for leaf in leaves}
    if values.grad_fn is None:
        return values.requires_grad and id(values) not in known
    stack: list = [values.grad_fn]
    seen = set()
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable") and id(node.variable) not in known:
                return True
            stack.extend(parent for parent, _ in node.next_functions)
    return False


def _reverse_mode(known: dict[MultiIndex, Tensor], x: Tensor, index: MultiIndex) -> Tensor:
    if index not in known:
        axis = max(i for i, order in enumerate(index) if order)
        lower = _reverse_mode(known, x, add_indices(index, unit_index(axis, len(index), -1)))
        if lower.shape == x.shape[:-1]:
            known[index] = _slope(lower, x)[..., axis]
        else:
            # A Jacobian-vector product, as the transpose of a vector-Jacobian product.
            probe = torch.zeros_like(lower, requires_grad=True)
            known[index] = _slope(_slope(lower * probe, x)[..., axis], probe)
    return known[index]


def _slope(output: Tensor, source: Tensor) -> Tensor:
    """The gradient of the sum of `output`."""
    if not output.requires_grad:
        return torch.zeros_like(source)
    (result,) = torch.autograd.grad(output.sum(), source, create_graph=True, allow_unused=True)
    return torch.zeros_like(source) if result is None else result


def _forward_mode(function: Function, index: MultiIndex) -> Function:
    for axis, order in enumerate(index):
        for _ in range(order):
            function = _along(function, axis)
    return function


def _along(function: Function, axis: int) -> Function:
    def derivative(x: Tensor) -> Tensor:
        tangent = torch.zeros_like(x) + (torch.arange(x.shape[-1], device=x.device) == axis)
        return torch.func.jvp(function, (x.contiguous(),), (tangent,))[1]

    return derivative
