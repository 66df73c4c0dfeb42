"""The one way to take a covariance apart: K(x, y) = Σ variance · Π base(M x, M y).

`Scaled`, `Sum`, `Product`, `Selected` and `Mapped` may be nested in any order. `terms` multiplies them out, so
that whatever asks what a kernel is made of reads a flat list, and no such question needs a recursion of its own.
It copies no tensor and reads no value: it is differentiable, can be traced, and is cheap enough for every draw.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchrf.covariance.base import Covariance
from torchrf.covariance.composite import Mapped, Product, Scaled, Selected, Sum
from torchrf.covariance.linear import Constant

# Some axes of the points, or a matrix (*batch, k, d).
Map = tuple[int, ...] | Tensor
Base = TypeVar("Base", bound=Covariance)


class Factor(NamedTuple):
    """A covariance that cannot be taken apart, at linearly mapped points.

    Attributes:
        base: The covariance.
        maps: What the points pass through on their way to it, in that order.
        position: Its place among all the factors as the kernel was written. Terms that come from multiplying
            out a sum share factors, and know them by this.
    """

    base: Covariance
    maps: tuple[Map, ...]
    position: int

    @property
    def is_axis_aligned(self) -> bool:
        """Whether the maps only select axes."""
        return all(isinstance(step, tuple) for step in self.maps)

    def axes(self, dim: int) -> tuple[int, ...]:
        """Which of `dim` axes an axis-aligned factor sees, in its own order."""
        axes = tuple(range(dim))
        for step in self.maps:
            axes = tuple([axes[axis] for axis in step])
        return axes

    def matrix(self, identity: Tensor) -> Tensor:
        """M, `(*batch, k, d)`, given the identity `(d, d)`."""
        matrix = identity
        for step in self.maps:
            matrix = matrix[..., list(step), :] if isinstance(step, tuple) else step @ matrix
        return matrix

    def covariance(self) -> Covariance:
        """The factor as a covariance of the unmapped points."""
        result = self.base
        for step in self.maps[::-1]:
            result = Selected(result, step) if isinstance(step, tuple) else Mapped(result, step)
        return result


class Term(NamedTuple):
    """A variance times a product of factors; a constant if there are none.

    Attributes:
        variance: `(*batch,)`, or the number 1 where nothing scales the term.
        factors: In the order in which they were written.
    """

    variance: Tensor | float
    factors: tuple[Factor, ...]

    @property
    def stationary(self) -> bool:
        return all(factor.base.stationary for factor in self.factors)

    def covariance(self) -> Covariance:
        """The term as a covariance."""
        parts, variance = [factor.covariance() for factor in self.factors], self.variance
        if not parts:
            assert isinstance(variance, Tensor)
            return Constant(variance)
        shape = parts[0] if len(parts) == 1 else Product(parts)
        return Scaled(shape, variance) if isinstance(variance, Tensor) else shape


def terms(covariance: Covariance) -> list[Term]:
    """The terms of a covariance. Their order depends on its structure alone, not on its parameters."""
    return _expanded(covariance, (), 0)[0]


def sum_of(chosen: Sequence[Term]) -> Covariance:
    """Some terms as one covariance."""
    return added([term.covariance() for term in chosen])


def added(parts: list[Covariance]) -> Covariance:
    """The sum of one or more covariances."""
    return parts[0] if len(parts) == 1 else Sum(parts)


def factors(covariance: Covariance) -> list[Factor]:
    """Each factor once, by position."""
    found = {factor.position: factor for term in terms(covariance) for factor in term.factors}
    return [found[position] for position in range(len(found))]


def single_factor(covariance: Covariance) -> tuple[Tensor | float, Factor] | None:
    """The variance and the factor of a covariance that has just one of each."""
    found = terms(covariance)
    if len(found) != 1 or len(found[0].factors) != 1:
        return None
    return found[0].variance, found[0].factors[0]


def scaled_base(covariance: Covariance, kind: type[Base]) -> tuple[Base, Tensor | float] | None:
    """The base and the variance of a covariance that is just a multiple of one base of this kind."""
    found = single_factor(covariance)
    if found is None or found[1].maps or not isinstance(found[1].base, kind):
        return None
    return found[1].base, found[0]


def summands(covariance: Covariance) -> list[Covariance]:
    """The summands as they were written: a coarser split than `terms`, which leaves products and matrices whole."""
    if isinstance(covariance, Sum):
        return [summand for part in covariance.parts for summand in summands(part)]
    if isinstance(covariance, Scaled):
        return [Scaled(summand, covariance.variance) for summand in summands(covariance.base)]
    if isinstance(covariance, Selected):
        return [Selected(summand, covariance.dims) for summand in summands(covariance.base)]
    return [covariance]


def _expanded(covariance: Covariance, maps: tuple[Map, ...], position: int) -> tuple[list[Term], int]:
    """The terms behind some maps, with factors numbered from `position`; and the next free position."""
    if isinstance(covariance, Constant):
        return [Term(covariance.variance, ())], position
    if isinstance(covariance, Scaled):
        inner, position = _expanded(covariance.base, maps, position)
        return [Term(_times(term.variance, covariance.variance), term.factors) for term in inner], position
    if isinstance(covariance, Selected):
        return _expanded(covariance.base, (*maps, tuple(covariance.dims)), position)
    if isinstance(covariance, Mapped):
        return _expanded(covariance.base, (*maps, covariance.matrix), position)
    if isinstance(covariance, Sum):
        found: list[Term] = []
        for part in covariance.parts:
            inner, position = _expanded(part, maps, position)
            found += inner
        return found, position
    if isinstance(covariance, Product):
        found = [Term(1.0, ())]
        for part in covariance.parts:
            inner, position = _expanded(part, maps, position)
            found = [
                Term(_times(a.variance, b.variance), a.factors + b.factors) for a in found for b in inner
            ]
        return found, position
    return [Term(1.0, (Factor(covariance, maps, position),))], position + 1


def _times(first: Tensor | float, second: Tensor | float) -> Tensor | float:
    """A product that spends no operation on the number 1."""
    if not isinstance(first, Tensor):
        return second
    return first * second if isinstance(second, Tensor) else first
