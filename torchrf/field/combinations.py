"""Ways to make one field of several independent ones, each with a kernel, data and a plan of its own.

A combination works through its members' public methods, so it serves posteriors, fields and paths alike.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_real
from torchrf._core.point_sets import PointSets
from torchrf.domains import FiniteDomain
from torchrf.io import stored
from torchrf.operators import Component, Operator
from torchrf.operators.algebra import Composed

# A member's values, at points and under an operator.
Call = Callable[[Any, Any, Operator | None], Tensor]


class Combination:
    """How members make a whole.

    Attributes:
        shape: The axes that it adds after its members' leading axes.
    """

    shape: tuple[int, ...] = ()

    def outputs(self, members: Sequence[Any]) -> int | None:
        return members[0].num_outputs

    def values(self, members: Sequence[Any], call: Call, x: Any, op: Operator | None, leading: int) -> Tensor:
        """The whole's values, or variances. A member's have `leading` axes in front, at one set of points."""
        raise NotImplementedError

    def covariance(self, members: Sequence[Any], call: Callable[[Any], Tensor]) -> Tensor:
        """The whole's covariance, from each member's. Outputs are interleaved."""
        raise NotImplementedError

    def joined(self, coefficients: list[Tensor]) -> Tensor:
        """The whole's z."""
        return torch.cat(coefficients, -1)

    def split(self, z: Tensor, sizes: list[int]) -> Sequence[Tensor]:
        return z.split(sizes, -1)

    def size(self, sizes: list[int]) -> int:
        return sum(sizes)

    def index(self, paths: Sequence[Any], index: Any) -> tuple[list[Any], "Combination | None"]:
        """Some of the paths, and how they combine; not at all, if one member is left."""
        return [member[index] for member in paths], self


@stored("combination/sum")
class Sum(Combination):
    """The members added up."""

    def values(self, members: Sequence[Any], call: Call, x: Any, op: Operator | None, leading: int) -> Tensor:
        return torch.stack([call(member, x, op) for member in members]).sum(0)

    def covariance(self, members: Sequence[Any], call: Callable[[Any], Tensor]) -> Tensor:
        return torch.stack([call(member) for member in members]).sum(0)


@stored("combination/outputs")
class Outputs(Combination):
    """Each member is one output."""

    def outputs(self, members: Sequence[Any]) -> int:
        return len(members)

    def values(self, members: Sequence[Any], call: Call, x: Any, op: Operator | None, leading: int) -> Tensor:
        if op is None:
            return torch.stack([call(member, x, None) for member in members], -1)
        output, rest = _one_output(op, len(members))
        return call(members[output], x, rest)

    def covariance(self, members: Sequence[Any], call: Callable[[Any], Tensor]) -> Tensor:
        blocks = torch.stack([call(member) for member in members], -1).diag_embed()
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)


@stored("combination/chosen_outputs", numbers="chosen")
class ChosenOutputs(Combination):
    """Some outputs of the only member. One alone is a scalar field."""

    def __init__(self, chosen: list[int]) -> None:
        self.chosen = chosen

    def outputs(self, members: Sequence[Any]) -> int | None:
        return len(self.chosen) if len(self.chosen) > 1 else None

    def values(self, members: Sequence[Any], call: Call, x: Any, op: Operator | None, leading: int) -> Tensor:
        if op is None and len(self.chosen) > 1:
            return call(members[0], x, None)[..., self.chosen]
        output, rest = _one_output(op, len(self.chosen)) if op and len(self.chosen) > 1 else (0, op)
        component = Component(self.chosen[output])
        return call(members[0], x, component if rest is None else rest @ component)

    def covariance(self, members: Sequence[Any], call: Callable[[Any], Tensor]) -> Tensor:
        matrix = call(members[0])
        for _ in range(2):
            matrix = matrix.unflatten(-1, (-1, members[0].num_outputs))[..., self.chosen].flatten(-2).mT
        return matrix


@stored("combination/batch", numbers="shape")
class Batch(Combination):
    """The members, in row-major order, along batch axes. Coefficients are padded to the longest with zeros."""

    def __init__(self, shape: Sequence[int]) -> None:
        self.shape = tuple(shape)

    def values(self, members: Sequence[Any], call: Call, x: Any, op: Operator | None, leading: int) -> Tensor:
        numbers, dims = np.arange(len(members)).reshape(self.shape), len(self.shape)
        sets = [x] * len(members)
        if x is not None and not isinstance(x, FiniteDomain) and (points := as_real(x, "x")).dim() > 2:
            *outer, count = PointSets(self.shape, points.shape).shape
            numbers, leading = np.broadcast_to(numbers, outer[-dims:]), max(leading, len(outer) - dims)
            sets = points.expand(*outer, count, -1).flatten(-2 - dims, -3).unbind(-3)  # type: ignore[assignment]
        found = [call(members[int(number)], own, op) for number, own in zip(numbers.flat, sets, strict=True)]
        return torch.stack(found, leading).unflatten(leading, numbers.shape)

    def covariance(self, members: Sequence[Any], call: Callable[[Any], Tensor]) -> Tensor:
        return torch.stack([call(member) for member in members]).unflatten(0, self.shape)

    def joined(self, coefficients: list[Tensor]) -> Tensor:
        size = self.size([z.shape[-1] for z in coefficients])
        padded = [torch.nn.functional.pad(z, (0, size - z.shape[-1])) for z in coefficients]
        return torch.stack(padded, -2).unflatten(-2, self.shape)

    def split(self, z: Tensor, sizes: list[int]) -> Sequence[Tensor]:
        dims = len(self.shape)
        rows = z.expand(*z.shape[: -1 - dims], *self.shape, -1).flatten(-1 - dims, -2).unbind(-2)
        return [row[..., :size] for row, size in zip(rows, sizes, strict=True)]

    def size(self, sizes: list[int]) -> int:
        return max(sizes)

    def index(self, paths: Sequence[Any], index: Any) -> tuple[list[Any], Combination | None]:
        parts, samples = list(index) if isinstance(index, tuple) else [index], len(paths[0].shape)
        missing = samples + len(self.shape) - sum(part is not Ellipsis for part in parts)
        parts = [one for part in parts for one in ([slice(None)] * missing if part is Ellipsis else [part])]
        if missing < 0 or not all(isinstance(part, int | slice) for part in parts[samples:]):
            raise IndexError(f"the last axes of these paths, {self.shape}, take one integer or slice each")
        numbers = np.arange(math.prod(self.shape)).reshape(self.shape)[tuple(parts[samples:])]
        chosen = [paths[number][tuple(parts[:samples])] for number in np.ravel(numbers).tolist()]
        return chosen, Batch(numbers.shape) if numbers.shape else None


def _one_output(op: Any, count: int) -> tuple[int, Operator | None]:
    """The output that an operator picks first, and what it then does to that."""
    rest, first = (op.left, op.right) if isinstance(op, Composed) else (None, op)
    if not isinstance(first, Component):
        raise ValueError(
            f"op must pick one of these {count} outputs first, as Gradient() @ Component(0) does; got {op!r}"
        )
    if first.index >= count:
        raise ValueError(f"{first!r} is out of range: there are {count} outputs, numbered from 0")
    return first.index, rest
