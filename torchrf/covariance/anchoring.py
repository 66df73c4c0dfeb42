"""The positive definite form of a conditionally positive definite covariance."""

import math
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_points
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.covariance.base import Covariance
from torchrf.covariance.pairs import Pairs, Term
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.polynomials import exponents, monomials

_SINGULAR = 1e-9
# A point outside the given ones becomes an anchor only if it is this much better than all of them.
_OUTSIDE = 1e4


@stored("covariance/anchored", objects="base", tensors="anchors")
class Anchored(Covariance):
    """The covariance of an intrinsic field given that it is 0 at the anchors (q, d).

    With φ(x) = (K(x, anchors), polynomials(x)) and M the matrix of universal kriging at the anchors, this is
    K(x, y) − φ(x)ᵀ M⁻¹ φ(y).
    """

    stationary = False
    drift_degree = -1
    _entrywise = False

    def __init__(self, base: Covariance, anchors: Tensor) -> None:
        self.base, self.anchors = base, anchors

    @property
    def dtype(self) -> torch.dtype:
        return self.base.dtype

    def check_dimension(self, dim: int) -> None:
        if dim != self.anchors.shape[-1]:
            raise ValueError(
                f"the anchors have dimension {self.anchors.shape[-1]}, but the points have {dim}"
            )
        self.base.check_dimension(dim)

    def _partials(self, pairs: Pairs, terms: list[Term]) -> list[Tensor]:
        dtype, zero = pairs.x.dtype, (0,) * pairs.dim
        # The terms cancel near the anchors.
        pairs = pairs.map(lambda points: points.to(precise_dtype(points.device)))
        anchors = self.anchors.to(pairs.x.dtype)
        powers, (centre, radius) = exponents(self.base.drift_degree, pairs.dim), _frame(anchors)
        among = self.base.values(Pairs(anchors, anchors))
        size = among.detach().abs().amax((-2, -1), keepdim=True)
        size = size + (size == 0)

        def features(points: Tensor, index: MultiIndex) -> Tensor:
            kernel = self.base.partials(Pairs(points, anchors), [(index, zero)])[index, zero]
            drift = monomials((points - centre) / radius, powers, index) * (size / radius ** sum(index))
            return torch.cat([kernel.expand(*drift.shape[:-1], -1), drift], -1)

        top = features(anchors, zero)
        system = torch.cat([top, torch.nn.functional.pad(top[..., len(anchors) :].mT, (0, len(powers)))], -2)
        lefts = {index: features(pairs.x, index) for index in {left: None for left, _ in terms}}
        rights = {
            index: torch.linalg.solve_ex(system, features(pairs.y, index).mT)[0].mT
            for index in {right: None for _, right in terms}
        }
        plain = self.base.partials(pairs, terms)
        return [(plain[i, j] - pairs.inner(lefts[i], rights[j])).to(dtype) for i, j in terms]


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
    powers = exponents(degree, anchors.shape[1])
    wide = anchors.detach().cpu().double()
    if len(wide.unique(dim=0)) < len(wide):
        raise ValueError("points must be distinct to serve as anchors; remove the duplicates")
    if len(wide) >= len(powers):
        centre, radius = _frame(wide)
        if torch.linalg.matrix_rank(monomials((wide - centre) / radius, powers), rtol=_SINGULAR) == len(
            powers
        ):
            return anchors
    raise ValueError(
        f"points must determine a polynomial of degree {degree} in dimension {anchors.shape[1]}: give at least "
        f"{len(powers)} anchors in general position (unisolvent, so not all on one line or conic); got {len(wide)}"
    )


def unisolvent(points: Tensor, degree: int) -> Tensor:
    """The fewest anchors for the degree, well spread. They are among the points if those allow it."""
    dim = points.shape[1]
    powers = exponents(degree, dim)
    wide = points.detach().to(precise_dtype(points.device))
    centre, radius = _frame(wide)
    candidates = torch.cat([wide, wide[0] + wide.new_tensor(powers) * radius / max(degree, 1)])
    rows = monomials((candidates - centre) / radius, powers)
    rows[len(wide) :] /= _OUTSIDE
    chosen = []
    for _ in range(math.comb(degree + dim, dim)):
        norms = rows.norm(dim=-1)
        chosen.append(int(norms.argmax()))
        direction = rows[chosen[-1]] / norms[chosen[-1]]
        rows = rows - (rows @ direction).unsqueeze(-1) * direction
    return candidates[sorted(chosen)]
