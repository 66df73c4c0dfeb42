"""The one way to take a covariance apart: K(x, y) = Σ variance · Π base(M x, M y).

`Scaled`, `Sum`, `Product`, `Selected` and `Mapped` may be nested in any order. `terms` multiplies them out, so
that whatever asks what a kernel is made of reads a flat list, and no such question needs a recursion of its own.
It copies no tensor and reads no value: it is differentiable, can be traced, and is cheap enough for every draw.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from torch import Tensor

from torchrf.covariance.base import Covariance
from torchrf.covariance.composite import Mapped, Scaled, Selected, Sum, supports
from torchrf.covariance.elementary import Constant
from torchrf.covariance.outputs import MultiOutput, summed
from torchrf.covariance.pairs import Derivative, Pairs, product, total
from torchrf.covariance.separable import Cosine, Periodic
from torchrf.covariance.spectra import modulated_density, radial_product_density
from torchrf.io import stored
from torchrf.operators.autodiff import leibniz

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

    @property
    def lone_base(self) -> Covariance | None:
        """The base of its only factor, if it has just one and that sees the points as they are."""
        return self.factors[0].base if len(self.factors) == 1 and not self.factors[0].maps else None

    def covariance(self) -> Covariance:
        """The term as a covariance."""
        parts, variance = [factor.covariance() for factor in self.factors], self.variance
        if not parts:
            assert isinstance(variance, Tensor)
            return Constant(variance)
        shape = parts[0] if len(parts) == 1 else Product(parts)
        return Scaled(shape, variance) if isinstance(variance, Tensor) else shape


@stored("covariance/product", objects="parts")
class Product(Covariance):
    """The product of its parts. Its spectral density is found term by term, once it is multiplied out."""

    def __init__(self, parts: list[Covariance]) -> None:
        self.parts = list(parts)

    def check_dimension(self, dim: int) -> None:
        super().check_dimension(dim)
        if len(self.parts) > 1 and self.drift_degree >= 0:
            raise ValueError(
                "a product with a conditionally positive definite kernel is not positive definite; "
                "anchor that factor first"
            )

    def support(self, dim: int) -> Tensor | None:
        widths = supports(self.parts, dim)
        return None if widths is None else widths.amin(0).expand(*self.batch_shape, dim)

    def _values(self, pairs: Pairs) -> Tensor:
        return product([part.values(pairs) for part in self.parts])

    def _partials(self, pairs: Pairs, wanted: list[Derivative]) -> list[Tensor]:
        if len(self.parts) == 1:
            return list(self.parts[0].partials(pairs, wanted).values())
        rules = [
            [((a, c), (b, d), m * n) for a, b, m in leibniz(left) for c, d, n in leibniz(right)]
            for left, right in wanted
        ]
        others = self.parts[1] if len(self.parts) == 2 else Product(self.parts[1:])
        first = self.parts[0].partials(pairs, [term for rule in rules for term, _, _ in rule])
        rest = others.partials(pairs, [term for rule in rules for _, term, _ in rule])
        return [total([count * first[u] * rest[v] for u, v, count in rule]) for rule in rules]

    def _density(self, omega: Tensor) -> Tensor:
        parts = []
        for variance, found in terms(self):
            density = _density_of_product(found, omega)
            parts.append(density * variance.unsqueeze(-1) if isinstance(variance, Tensor) else density)
        return total(parts)


def terms(covariance: Covariance) -> list[Term]:
    """The terms of a covariance. Their order depends on its structure alone, not on its parameters."""
    return _expanded(covariance, (), 0)[0]


def sum_of(chosen: Sequence[Term]) -> Covariance:
    """Some terms as one covariance."""
    return added([term.covariance() for term in chosen])


def added(parts: list[Covariance]) -> Covariance:
    """The sum of one or more covariances."""
    return parts[0] if len(parts) == 1 else summed(parts)


def factors(covariance: Covariance) -> list[Factor]:
    """Each factor once, by position."""
    found = {factor.position: factor for term in terms(covariance) for factor in term.factors}
    return [found[position] for position in range(len(found))]


def scaled_base(covariance: Covariance, kind: type[Base]) -> tuple[Base, Tensor | float] | None:
    """The base and the variance of a covariance that is just a multiple of one base of this kind."""
    first, *others = terms(covariance)
    base = first.lone_base
    return (base, first.variance) if isinstance(base, kind) and not others else None


def shared_map(chosen: Sequence[Term]) -> tuple[Map, Covariance] | None:
    """The first map, if all factors of the terms have the same one; and the sum of the terms behind it."""
    groups = _by_first_map([factor for term in chosen for factor in term.factors])
    if len(groups) != 1 or groups[0][0] is None:
        return None
    return groups[0][0], sum_of([Term(variance, _behind(found)) for variance, found in chosen])


def with_bases(covariance: Covariance, bases: Sequence[Covariance]) -> Covariance:
    """The covariance as it was written, with `bases` in place of those of its `factors`."""
    waiting = list(bases)

    def rebuilt(node: Covariance) -> Covariance:
        if isinstance(node, Sum | Product):
            return type(node)([rebuilt(part) for part in node.parts])
        if isinstance(node, Scaled | Selected | Mapped):
            changed = copy.copy(node)
            changed.base = rebuilt(node.base)
            return changed
        return node if isinstance(node, Constant) else waiting.pop(0)

    return rebuilt(covariance)


def summands(covariance: Covariance) -> list[Covariance]:
    """The summands as they were written: a coarser split than `terms`, which leaves products and matrices whole."""
    if isinstance(covariance, Sum):
        return [summand for part in covariance.parts for summand in summands(part)]
    if isinstance(covariance, MultiOutput):
        return [MultiOutput([term]) for term in covariance.terms]
    if isinstance(covariance, Scaled):
        return [Scaled(summand, covariance.variance) for summand in summands(covariance.base)]
    if isinstance(covariance, Selected):
        return [Selected(summand, covariance.dims) for summand in summands(covariance.base)]
    return [covariance]


def _by_first_map(found: Sequence[Factor]) -> list[tuple[Map | None, list[Factor]]]:
    """Factors in groups that share their first map: equal axes, or the very same matrix."""
    groups: list[tuple[Map | None, list[Factor]]] = []
    for factor in found:
        step = factor.maps[0] if factor.maps else None
        for other, group in groups:
            if step == other if isinstance(step, tuple) and isinstance(other, tuple) else step is other:
                group.append(factor)
                break
        else:
            groups.append((step, [factor]))
    return groups


def _behind(found: Sequence[Factor]) -> tuple[Factor, ...]:
    """The factors without their first map."""
    return tuple([Factor(base, maps[1:], position) for base, maps, position in found])


def _density_of_product(found: Sequence[Factor], omega: Tensor) -> Tensor:
    """Known where the factors share a matrix, lie on separate axes, include a periodic one, or are radial."""
    if len(found) == 1:
        return found[0].covariance()._density(omega)
    groups = [(step, Term(1.0, _behind(group)).covariance()) for step, group in _by_first_map(found)]
    if len(groups) == 1 and isinstance(groups[0][0], Tensor):
        return Mapped(groups[0][1], groups[0][0])._density(omega)
    selected = [Selected(part, step) for step, part in groups if isinstance(step, tuple)]
    axes = sorted([axis for part in selected for axis in part.dims])
    if len(selected) == len(groups) and axes == list(range(omega.shape[-1])):
        return product([part.base._density(part.select(omega)) for part in selected])
    for base, maps, position in found:
        if isinstance(base, Periodic | Cosine) and not maps:
            envelope = Term(1.0, tuple([other for other in found if other.position != position]))
            return modulated_density(base, envelope.covariance(), omega, omega.shape[-1])
    return radial_product_density([factor.covariance() for factor in found], omega)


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
