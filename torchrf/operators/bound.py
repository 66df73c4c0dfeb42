"""An operator bound to points."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.devices import move, move_like
from torchrf._core.point_sets import PointSets
from torchrf._core.trees import map_tensors
from torchrf.io import stored
from torchrf.operators.autodiff import Function, MultiIndex, autograd_partials

Weight = float | Tensor
Partials = Callable[[Tensor, list[MultiIndex]], list[Tensor]]

NEEDS_OUTPUTS = (
    "Component, Divergence and Curl need a field with several outputs, but this one has a single output"
)


@stored("operator/stencil", tensors="offsets?", mixed="weights output?")
class Stencil:
    """Σ_j Σ_index weights[index][i, j] ∂^index f(x_i + offsets[i, j]), for each point x_i.

    `offsets` is (n or 1, p, d), or None for the point itself (p = 1). A weight is a number, or a tensor
    (n or 1, p or 1). Where f has several outputs, `output` is the one that is read, or one for each point (..., n).
    """

    output: int | Tensor | None = None

    def __init__(
        self, offsets: Tensor | None, weights: dict[MultiIndex, Weight], output: int | Tensor | None = None
    ) -> None:
        self.offsets = offsets
        self.weights = weights
        self.output = output

    @property
    def size(self) -> int:
        return 1 if self.offsets is None else self.offsets.shape[-2]

    def locations(self, points: Tensor) -> Tensor:
        """The points that are touched, (..., n p, d)."""
        if self.offsets is None:
            return points
        return (points.unsqueeze(-2) + move_like(self.offsets, points)).flatten(-3, -2)

    def reduce(self, values: Tensor, weight: Weight) -> Tensor:
        """The weighted sums (..., n) of values (..., n p) at the locations."""
        if self.offsets is None and not isinstance(weight, Tensor):
            return values if weight == 1 else values * weight
        values = values.unflatten(-1, (values.shape[-1] // self.size, self.size))
        values = values * (move_like(weight, values) if isinstance(weight, Tensor) else weight)
        return values.squeeze(-1) if self.size == 1 else values.sum(-1)

    def rows(self, index: slice | Tensor) -> "Stencil":
        def pick(data: Any, axis: int) -> Any:
            if not isinstance(data, Tensor) or data.shape[axis] == 1:
                return data
            return data.movedim(axis, 0)[index].movedim(0, axis)

        output = self.output[..., index] if isinstance(self.output, Tensor) else self.output
        weights = {key: pick(item, -2) for key, item in self.weights.items()}
        return Stencil(pick(self.offsets, -3), weights, output)


@stored("operator/functionals", objects="stencils", tensors="points", numbers="order is_values")
class Functionals:
    """n linear functionals: an operator at n points. Made by `Operator.at`.

    Attributes:
        points: (..., n, d). A covariance broadcasts the leading axes against its own batch.
        order: the highest order of derivative that is taken.
        is_values: whether these are plain point evaluations, of a scalar field or of all outputs in turn.
    """

    def __init__(self, points: Tensor, stencils: list[Stencil] | None = None) -> None:
        self.points = points
        zero = (0,) * points.shape[-1]
        self.stencils = [Stencil(None, {zero: 1.0})] if stencils is None else stencils
        self.order, self.is_values = 0, True
        if stencils is not None:
            self.order = max([sum(index) for stencil in stencils for index in stencil.weights])
            self.is_values = self.is_pointwise and not self.has_outputs

    @classmethod
    def of_output(cls, points: Tensor, output: int | Tensor | None) -> "Functionals":
        """The values of one output, of one for each point (..., n), or of a scalar field."""
        return cls(
            points, None if output is None else [Stencil(None, {(0,) * points.shape[-1]: 1.0}, output)]
        )

    @classmethod
    def interleaved(cls, points: Tensor, outputs: int | None) -> "Functionals":
        """The values of all outputs in GPyTorch's order: point by point."""
        if outputs is None:
            return cls(points)
        index = torch.arange(points.shape[-2] * outputs, device=points.device) % outputs
        return cls.of_output(points.repeat_interleave(outputs, -2), index)

    @property
    def has_outputs(self) -> bool:
        """Whether they read chosen outputs of a field that has several."""
        return self.stencils[0].output is not None

    @property
    def is_pointwise(self) -> bool:
        """Whether each is the value at its point, of a scalar field or of one output."""
        first = self.stencils[0]
        if len(self.stencils) > 1 or first.offsets is not None or self.order:
            return False
        weight = next(iter(first.weights.values()))
        return not isinstance(weight, Tensor) and weight == 1

    def without_outputs(self) -> "Functionals":
        """The same sums of a scalar function, which stands in for every output."""
        if not self.has_outputs:
            return self
        return Functionals(self.points, [Stencil(each.offsets, each.weights) for each in self.stencils])

    def by_output(self, outputs: int | None = None) -> dict[int, "Functionals"]:
        """For each output that is read, its share, as functionals of a scalar function.

        Where each point has an output of its own, giving the number of `outputs` spares reading them.
        """
        found: dict[int, list[Stencil]] = {}
        for stencil in self.stencils:
            if isinstance(stencil.output, Tensor):
                for index in range(outputs or int(stencil.output.max()) + 1):
                    mask = (stencil.output == index).unsqueeze(-1).to(self.points.dtype)
                    weights: dict[MultiIndex, Weight] = {k: w * mask for k, w in stencil.weights.items()}
                    found.setdefault(index, []).append(Stencil(stencil.offsets, weights))
            else:
                assert stencil.output is not None
                found.setdefault(stencil.output, []).append(Stencil(stencil.offsets, stencil.weights))
        return {index: Functionals(self.points, stencils) for index, stencils in found.items()}

    def __len__(self) -> int:
        return self.points.shape[-2]

    def __getitem__(self, index: slice | Tensor) -> "Functionals":
        stencils = None if self.is_values else [stencil.rows(index) for stencil in self.stencils]
        return Functionals(self.points[..., index, :], stencils)

    def to(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> "Functionals":
        """The same functionals in another dtype or on another device."""
        points = move(self.points, device or self.points.device, dtype)
        if self.is_values:
            return Functionals(points)
        if device is None:
            return Functionals(points, self.stencils)

        def moved(data: Tensor) -> Tensor:
            return move(data, device, dtype if data.is_floating_point() else None)

        return Functionals(points, map_tensors(self.stencils, moved))

    def locations(self) -> Tensor:
        """Every point that is touched, (k, d)."""
        parts = [stencil.locations(self.points) for stencil in self.stencils]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -2)

    def flattened(self, sets: PointSets) -> "Functionals":
        """Functionals at points `(..., n, d)`, as one list."""

        def listed(data: Any, event_dims: int) -> Any:
            shared = not isinstance(data, Tensor) or data.shape[: data.dim() - event_dims] == (1,)
            return data if shared else sets.flatten(data, event_dims)

        stencils = [
            Stencil(
                listed(each.offsets, 2),
                {index: listed(weight, 1) for index, weight in each.weights.items()},
                listed(each.output, 0),
            )
            for each in self.stencils
        ]
        return Functionals(sets.flatten(self.points, 1), None if self.is_values else stencils)

    def apply(self, partials: Partials) -> Tensor:
        """The functionals of a function, (..., n), given `partials(points, indices) -> [(..., k), ...]`."""
        if self.has_outputs:
            raise ValueError(NEEDS_OUTPUTS)
        terms = []
        for stencil in self.stencils:
            values = partials(stencil.locations(self.points), list(stencil.weights))
            terms += [stencil.reduce(*pair) for pair in zip(values, stencil.weights.values(), strict=True)]
        return sum(terms[1:], terms[0])

    def apply_to(self, function: Function) -> Tensor:
        """The functionals of `function(points) -> (..., k)`, by automatic differentiation: (..., n)."""
        return self.apply(lambda points, indices: autograd_partials(function, points, indices))
