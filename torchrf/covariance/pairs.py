"""The pairs of points at which a covariance is evaluated, and the derivatives asked for there."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import eager
from torchrf._core.products import matmul
from torchrf.operators import MultiIndex

# A derivative is ∂_x^left ∂_y^right, and a form is a sum of such terms with constant coefficients.
Derivative = tuple[MultiIndex, MultiIndex]
Form = dict[Derivative, float]

# How many entries are worked on at once. On a CPU a few temporaries of this size stay in the cache.
_CPU_BLOCK = 2**17
_GPU_BLOCK = 2**24
_SMALL = 2**12


def block_size(device: torch.device) -> int:
    return _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK


class Pairs:
    """All pairs of x (..., n1, d) and y (..., n2, d), or row i against row i if `paired`.

    Results have the shape (..., n1, n2), or (..., n, 1) if paired.
    """

    def __init__(self, x: Tensor, y: Tensor, paired: bool = False) -> None:
        self.x, self.y, self.paired = x, y, paired
        self.dim = x.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        batch = broadcast_shapes(self.x.shape[:-2], self.y.shape[:-2])
        return (*batch, self.x.shape[-2], 1 if self.paired else self.y.shape[-2])

    @property
    def is_small(self) -> bool:
        """Whether there is nothing to gain from blocks, so that the cost of asking can be saved."""
        return not eager() or self.x.numel() * (1 if self.paired else self.y.shape[-2]) <= _SMALL * self.dim

    def left(self, axis: int) -> Tensor:
        return self.x[..., axis : axis + 1].contiguous()

    def right(self, axis: int) -> Tensor:
        column = self.y[..., axis].contiguous()
        return column.unsqueeze(-1 if self.paired else -2)

    def difference(self, axis: int) -> Tensor:
        """x − y along one axis, as a new tensor."""
        return self.left(axis) - self.right(axis)

    def lags(self) -> Tensor:
        """x − y, with a last axis of size d."""
        return torch.stack([self.difference(axis) for axis in range(self.dim)], -1)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """Inner products of features (..., n1, m) of x with features (..., n2, m) of y."""
        return (left * right).sum(-1, keepdim=True) if self.paired else matmul(left, right.mT)

    def filled(self, value: float) -> Tensor:
        return self.x.new_full((), value).expand(self.shape)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Pairs":
        return Pairs(function(self.x), function(self.y), self.paired)

    def by_rows(self, function: Callable[["Pairs"], list[Tensor]], weight: int = 1) -> list[Tensor]:
        """`function` on blocks of rows, its results joined. One pair costs `weight` entries of a block."""
        if not eager():
            return function(self)
        shape = self.shape
        block = block_size(self.x.device)
        count = shape[-2]
        step = max(1, block // max(1, weight * torch.Size(shape[:-2]).numel() * shape[-1]))
        if count <= step:
            return function(self)
        step = -(-count // -(-count // step))
        xs = self.x.split(step, -2)
        ys = self.y.split(step, -2) if self.paired else [self.y.mT.contiguous().mT] * len(xs)
        blocks = (function(Pairs(x, y, self.paired)) for x, y in zip(xs, ys, strict=True))
        first = next(blocks)
        if any(part.requires_grad for part in first):
            return [torch.cat(parts, -2) for parts in zip(first, *blocks, strict=True)]
        height = first[0].shape[-2]
        results = [part.new_empty(*part.shape[:-2], count * height // step, part.shape[-1]) for part in first]
        for number in range(len(xs)):
            for result, part in zip(results, next(blocks) if number else first, strict=True):
                result.narrow(-2, number * height, part.shape[-2]).copy_(part)
        return results


def terms_of(forms: list[Form]) -> list[Derivative]:
    """The distinct terms of several forms."""
    return list({term: None for form in forms for term in form})


def combine(form: Form, partials: dict[Derivative, Tensor]) -> Tensor:
    """A form's value, from those of its terms."""
    return total(
        [partials[term] if weight == 1 else weight * partials[term] for term, weight in form.items()]
    )


def total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def product(parts: Sequence[Tensor]) -> Tensor:
    result = parts[0]
    for part in parts[1:]:
        result = result * part
    return result


def product_rule(first: Sequence[Tensor], second: Sequence[Tensor]) -> list[Tensor]:
    """A product of two functions of one variable and its derivatives, from theirs: each from order 0 on."""
    return [first[0] * second[0]] + [
        total([math.comb(n, j) * first[j] * second[n - j] for j in range(n + 1)])
        for n in range(1, len(first))
    ]
