"""An operator bound to points."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.trees import map_tensors
from torchrf.io import stored
from torchrf.operators.autodiff import Function, MultiIndex, autograd_partials

Weight = float | Tensor
Partials = Callable[[Tensor, list[MultiIndex]], list[Tensor]]


@stored("operator/stencil", tensors="offsets?", mixed="weights")
class Stencil:
    """Σ_j Σ_index weights[index][i, j] ∂^index f(x_i + offsets[i, j]), for each point x_i.

    `offsets` is (n or 1, p, d), or None for the point itself (p = 1). A weight is a number, or a tensor
    (n or 1, p or 1).
    """

    def __init__(self, offsets: Tensor | None, weights: dict[MultiIndex, Weight]) -> None:
        self.offsets = offsets
        self.weights = weights

    @property
    def size(self) -> int:
        return 1 if self.offsets is None else self.offsets.shape[-2]

    def locations(self, points: Tensor) -> Tensor:
        """The points that are touched, (..., n p, d)."""
        if self.offsets is None:
            return points
        return (points.unsqueeze(-2) + self.offsets.to(points)).flatten(-3, -2)

    def reduce(self, values: Tensor, weight: Weight) -> Tensor:
        """The weighted sums (..., n) of values (..., n p) at the locations."""
        if self.offsets is None and not isinstance(weight, Tensor):
            return values if weight == 1 else values * weight
        values = values.unflatten(-1, (values.shape[-1] // self.size, self.size))
        values = values * (weight.to(values) if isinstance(weight, Tensor) else weight)
        return values.squeeze(-1) if self.size == 1 else values.sum(-1)

    def rows(self, index: slice | Tensor) -> "Stencil":
        def pick(data: Any, axis: int) -> Any:
            if not isinstance(data, Tensor) or data.shape[axis] == 1:
                return data
            return data.movedim(axis, 0)[index].movedim(0, axis)

        return Stencil(pick(self.offsets, -3), {key: pick(item, -2) for key, item in self.weights.items()})


@stored("operator/functionals", objects="stencils", tensors="points", numbers="order is_values")
class Functionals:
    """n linear functionals: an operator at n points. Made by `Operator.at`.

    Attributes:
        points: (..., n, d). A covariance broadcasts the leading axes against its own batch.
        order: the highest order of derivative that is taken.
        is_values: whether these are plain point evaluations.
    """

    def __init__(self, points: Tensor, stencils: list[Stencil] | None = None) -> None:
        self.points = points
        zero = (0,) * points.shape[-1]
        self.stencils = [Stencil(None, {zero: 1.0})] if stencils is None else stencils
        self.order, self.is_values = 0, True
        if stencils is not None:
            self.order = max([sum(index) for stencil in stencils for index in stencil.weights])
            weight = stencils[0].weights.get(zero)
            local = len(stencils) == 1 and stencils[0].offsets is None and self.order == 0
            self.is_values = local and not isinstance(weight, Tensor) and weight == 1

    def __len__(self) -> int:
        return self.points.shape[-2]

    def __getitem__(self, index: slice | Tensor) -> "Functionals":
        stencils = None if self.is_values else [stencil.rows(index) for stencil in self.stencils]
        return Functionals(self.points[..., index, :], stencils)

    def to(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> "Functionals":
        """The same functionals in another dtype or on another device."""
        points = self.points.to(device=device, dtype=dtype)
        if self.is_values:
            return Functionals(points)
        if device is None:
            return Functionals(points, self.stencils)
        return Functionals(
            points, map_tensors(self.stencils, lambda data: data.to(device=device, dtype=dtype))
        )

    def locations(self) -> Tensor:
        """Every point that is touched, (k, d)."""
        parts = [stencil.locations(self.points) for stencil in self.stencils]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -2)

    def apply(self, partials: Partials) -> Tensor:
        """The functionals of a function, (..., n), given `partials(points, indices) -> [(..., k), ...]`."""
        terms = []
        for stencil in self.stencils:
            values = partials(stencil.locations(self.points), list(stencil.weights))
            terms += [stencil.reduce(*pair) for pair in zip(values, stencil.weights.values(), strict=True)]
        return sum(terms[1:], terms[0])

    def apply_to(self, function: Function) -> Tensor:
        """The functionals of `function(points) -> (..., k)`, by automatic differentiation: (..., n)."""
        return self.apply(lambda points, indices: autograd_partials(function, points, indices))
