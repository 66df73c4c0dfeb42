"""Anchors: the points at which an intrinsic field is fixed to 0, and universal kriging from them."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchrf._core.checks import as_points
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.covariance.pairs import Derivative, Pairs
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.partials import multi_indices
from torchrf.operators.polynomials import monomials, scaled_monomials

_SINGULAR = 1e-9
# A point outside the given ones becomes an anchor only if it is this much better than all of them.
_OUTSIDE = 1e4


class _Intrinsic(Protocol):
    """What kriging asks of a `Covariance`."""

    @property
    def drift_degree(self) -> int: ...

    def partials(self, pairs: Pairs, terms: list[Derivative]) -> dict[Derivative, Tensor]: ...


@stored("covariance/anchor_kriging", objects="base", tensors="anchors centre radius", numbers="powers")
class AnchorKriging:
    """Interpolation from q anchors, by the functions φ(x): the translates K(x, anchors), then p polynomials."""

    def __init__(self, base: _Intrinsic, anchors: Tensor) -> None:
        self.base, self.anchors = base, anchors
        self.powers = multi_indices(anchors.shape[1], base.drift_degree)
        self.centre, self.radius = _frame(anchors)

    def polynomials(self, points: Tensor, index: MultiIndex) -> Tensor:
        """A derivative of the polynomials at points (..., n, d): (..., n, p)."""
        return scaled_monomials(points, self.powers, index, self.centre, self.radius)

    def functions(self, points: Tensor, index: MultiIndex) -> Tensor:
        """A derivative of φ: (..., n, q + p)."""
        derivative = (index, (0,) * len(index))
        translates = self.base.partials(Pairs(points, self.anchors), [derivative])[derivative]
        return torch.cat([translates, self.polynomials(points, index).expand(*translates.shape[:-1], -1)], -1)

    def system(self) -> Tensor:
        """The matrix [[K, P], [Pᵀ, 0]] at the anchors, (*batch, q + p, q + p)."""
        count, dim = self.anchors.shape
        top = self.functions(self.anchors, (0,) * int(dim))
        return torch.cat([top, torch.nn.functional.pad(top[..., count:].mT, (0, len(self.powers)))], -2)


def _frame(points: Tensor) -> tuple[Tensor, Tensor]:
    """A centre and a radius, in which polynomials on the points are well scaled."""
    centre = points.detach().mean(0)
    radius = (points.detach() - centre).abs().max()
    return centre, radius + (radius == 0)


def checked_anchors(points: Any, degree: int) -> Tensor:
    """Distinct points (q, d) at which only the zero polynomial of the degree vanishes."""
    anchors = as_points(points, "points")
    if degree < 0:
        raise ValueError("kernel is positive definite already, and needs no anchors")
    if not readable(anchors):
        return anchors
    powers = multi_indices(anchors.shape[1], degree)
    wide = anchors.detach().cpu().double()
    if len(wide.unique(dim=0)) < len(wide):
        raise ValueError("points must be distinct to serve as anchors; remove the duplicates")
    if len(wide) >= len(powers):
        centre, radius = _frame(wide)
        design = monomials((wide - centre) / radius, powers)
        if torch.linalg.matrix_rank(design, rtol=_SINGULAR) == len(powers):
            return anchors
    raise ValueError(
        f"points must determine a polynomial of degree {degree} in dimension {anchors.shape[1]}: give at least "
        f"{len(powers)} anchors in general position (unisolvent, so not all on one line or conic); got {len(wide)}"
    )


def unisolvent(points: Tensor, degree: int) -> Tensor:
    """The fewest anchors for the degree, well spread. They are among the points if those allow it."""
    dim = points.shape[1]
    powers = multi_indices(dim, degree)
    wide = points.detach().to(precise_dtype(points.device))
    centre, radius = _frame(wide)
    candidates = torch.cat([wide, wide[0] + wide.new_tensor(powers) * radius / max(degree, 1)])
    rows = monomials((candidates - centre) / radius, powers)
    rows[len(wide) :] /= _OUTSIDE
    chosen = []
    for _ in powers:
        norms = rows.norm(dim=-1)
        chosen.append(int(norms.argmax()))
        direction = rows[chosen[-1]] / norms[chosen[-1]]
        rows = rows - (rows @ direction).unsqueeze(-1) * direction
    return candidates[sorted(chosen)]
