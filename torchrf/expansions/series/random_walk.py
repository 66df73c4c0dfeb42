"""Brownian motion and the Brownian sheet, as running sums of white noise."""

import functools
import itertools
import math
from typing import Self

import torch
from torch import Tensor

from torchrf._core.memory import chunks, require_memory
from torchrf.covariance import Brownian, Covariance
from torchrf.covariance.normal_form import scaled_base
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions import budget, costs
from torchrf.expansions.base import Accuracy, Basis, Expansion, Request
from torchrf.io import stored
from torchrf.operators import Functionals


@stored("expansion/random_walk", tensors="corners", numbers="error num_coefficients")
class RandomWalk(Expansion):
    """f(x) = Σ zⱼ √volume over the cells below x, and multilinear between the cells' corners.

    On each axis the corners are 0 and a finite domain's own coordinates, which makes the covariance exact. Where
    an even lattice needs fewer, a cell of side h leaves out a variance of h/4.
    """

    method = "random_walk"

    def __init__(self, corners: list[Tensor], error: float) -> None:
        self.corners, self.error = corners, error
        self.num_coefficients = math.prod([len(axis) - 1 for axis in corners])

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if scaled_base(request.members[0], Brownian) is None:
            return "needs a BrownianKernel, which may be scaled; use 'auto'"
        return None

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        domain = request.domain
        # The kernel refuses negative coordinates in its own words.
        request.members[0].diagonal(domain.lower[None])
        counts = _even_cells(request)
        own = domain.exact_points.unbind(1) if isinstance(domain, FiniteDomain) else [None] * domain.dim
        own = [None if axis is None else axis.unique() for axis in own]
        own = [
            axis if axis is not None and (isinstance(domain, Grid) or len(axis) <= count) else None
            for axis, count in zip(own, counts, strict=True)
        ]
        size = math.prod(n + 1 if axis is None else len(axis) for axis, n in zip(own, counts, strict=True))
        what = f"a walk over {size} cells"
        require_memory(32 * size, request.memory_limit, what, "raise tol, or use a Grid")
        corners, error = [], 0.0
        for axis, count, (low, high) in zip(own, counts, domain.bounds, strict=True):
            if axis is None:
                axis = torch.linspace(low, high, count + 1, dtype=domain.lower.dtype, device=domain.device)
                error += (high - low) / (4 * count * high)
            corners.append(torch.cat([axis.new_zeros(1), axis[axis > 0] if high > 0 else axis + 1]))
        # A point set need not reach the far corner, where the variance is largest.
        plan = cls(corners, error and error * float(domain.upper.prod()) / _largest_variance(request))
        return plan, plan.accuracy(request.members[0], request)

    @classmethod
    def cost(cls, request: Request) -> float:
        domain = request.domain
        most = domain.size
        cells = most if isinstance(domain, Grid) else math.prod([min(n, most) for n in _even_cells(request)])
        numbers = min(cells, 1e30) + costs.typical_points(domain) * 2**domain.dim
        return costs.DIRECT_PLAN / 2 + costs.TYPICAL_PATHS * costs.COEFFICIENT * numbers

    def basis(self, covariance: Covariance) -> "WalkBasis":
        found = scaled_base(covariance, Brownian)
        assert found is not None
        kernel, variance = found
        return WalkBasis(self.corners, (kernel.unit * variance).sqrt())

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return Accuracy(self.error, True)

    def remarks(self) -> str:
        return f"running sums over {' x '.join(str(len(axis) - 1) for axis in self.corners)} cells"


@stored("basis/random_walk", tensors="corners scale", numbers="batch_shape size")
class WalkBasis(Basis):
    """The integrals, from the origin, of the cells' normalised indicators, times `scale`."""

    def __init__(self, corners: list[Tensor], scale: Tensor) -> None:
        self.corners, self.scale, self.batch_shape = corners, scale, scale.shape
        self.size = math.prod([len(axis) - 1 for axis in corners])

    def prepare(self, z: Tensor) -> Tensor:
        dim = len(self.corners)
        walk = (z * self.scale[..., None]).unflatten(-1, [len(axis) - 1 for axis in self.corners])
        for position, axis in enumerate(self.corners):
            walk = (walk * axis.diff().sqrt().reshape(-1, *[1] * (dim - 1 - position))).cumsum(position - dim)
        return torch.nn.functional.pad(walk, (1, 0) * dim).flatten(-dim)

    def evaluate(self, prepared: Tensor, at: Functionals) -> Tensor:
        def values(x: Tensor) -> Tensor:
            located, terms = self._locate(x), []
            for sides in itertools.product((0, 1), repeat=len(located)):
                index, weight = x.new_zeros((), dtype=torch.long), x.new_ones(())
                for side, axis, (cell, share) in zip(sides, self.corners, located, strict=True):
                    index, weight = index * len(axis) + cell + side, weight * (share if side else 1 - share)
                terms.append(prepared.index_select(-1, index) * weight)
            return sum(terms[1:], terms[0])

        blocks = chunks(len(at), math.prod(prepared.shape[:-1]) << len(self.corners), prepared.device)
        return torch.cat([at[rows].to(prepared.dtype).apply(lambda x, _: [values(x)]) for rows in blocks], -1)

    def covariance(self, left: Functionals, right: Functionals) -> Tensor:
        def against(x: Tensor) -> Tensor:
            return right.apply(lambda y, _: [self._between(x[:, None], y[None])]).mT

        return self.scale.square()[..., None, None] * left.apply(lambda x, _: [against(x)]).mT

    def variance(self, at: Functionals) -> Tensor:
        if not at.is_values:
            return super().variance(at)
        return self.scale.square()[..., None] * self._between(at.points, at.points)

    def _locate(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """On each axis, the cell of each point and the share of it that lies below the point."""
        found = []
        for axis, column in zip(self.corners, x.to(self.scale.dtype).unbind(-1), strict=True):
            cell = torch.searchsorted(axis[1:-1], column.detach().contiguous())
            found.append((cell, ((column - axis[cell]) / axis.diff()[cell]).clamp(0, 1)))
        return found

    def _between(self, x: Tensor, y: Tensor) -> Tensor:
        factors = []
        for axis, (i, s), (j, t) in zip(self.corners, self._locate(x), self._locate(y), strict=True):
            first = torch.minimum(i, j)
            shared = torch.where(i > j, 1, s) * torch.where(j > i, 1, t)
            factors.append(axis[first] + axis.diff()[first] * shared)
        return functools.reduce(torch.mul, factors)


def _largest_variance(request: Request) -> float:
    """Of the unscaled kernel, on the domain."""
    domain = request.domain
    points = domain.probes(domain.size if isinstance(domain, FiniteDomain) else 4096)
    return float(points.prod(1).max()) or 1.0


def _even_cells(request: Request) -> list[int]:
    """How many equal cells on each axis keep `tol`."""
    domain = request.domain
    at_corner = float(domain.upper.prod()) or 1.0
    allowed = budget.WALK_CELLS * request.target * _largest_variance(request) / at_corner
    return [
        max(1, math.ceil(domain.dim * (high - low) / (4 * allowed * high))) if high > 0 and allowed > 0 else 1
        for low, high in domain.bounds
    ]
