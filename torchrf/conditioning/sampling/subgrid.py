"""Giving a rough field on a Grid its full variance at data between the nodes.

A spline through the nodes misses the variance that lives inside a cell: percents, for the exponential kernel.
So the field at each datum is drawn given the nodes around it, which screen off the rest, and the spline is
bent to that value by a bump that vanishes on every node.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import combine
from torchrf._core.memory import chunks
from torchrf._core.point_sets import PointSets
from torchrf.covariance import Covariance, Radial
from torchrf.covariance.functional_lists import distinct
from torchrf.domains import FiniteDomain, Grid
from torchrf.expansions import Basis
from torchrf.expansions.base import values_on
from torchrf.io import stored
from torchrf.kernels import WendlandKernel, freeze
from torchrf.operators import Functionals, functionals

# The nodes on each side of a cell that a datum is kriged from, by dimension.
REACH = {1: 8, 2: 5, 3: 3}
MOST_LOCATIONS = 3000


@stored(
    "conditioning/subgrid_correction",
    objects="profile",
    tensors="spacing locations cells fraction steps nodes pairs radii",
    numbers="reach shape jitter",
)
class SubgridCorrection:
    """Where the data lie in a Grid that reaches `REACH` nodes past them."""

    def __init__(self, grid: Grid, locations: Tensor) -> None:
        self.reach, self.shape = REACH[grid.dim], grid.shape
        self.spacing = locations.new_tensor(grid.spacing)
        locations = distinct(locations)[0]
        position = (locations - grid.lower) / self.spacing
        to_node = (position - position.round()).norm(dim=1)
        self.locations, position, to_node = (item[to_node > 1e-9] for item in (locations, position, to_node))
        self.cells = position.floor().long()
        self.fraction = (position - self.cells) * self.spacing
        self.steps = self._window(self.reach)
        strides = self.cells.new_tensor([*itertools.accumulate([1, *grid.shape[:0:-1]], int.__mul__)][::-1])
        self.nodes = ((self.cells[:, None] + self.steps) * strides).sum(-1)
        apart = torch.cdist(position, position, compute_mode="donot_use_mm_for_euclid_dist")
        # The nodes between two distant data screen their residuals from one another.
        self.pairs = (apart <= 2 * self.reach).nonzero()
        # No bump touches a node or another datum.
        self.radii = torch.where(apart > 0, apart, to_node[:, None]).amin(1) if len(apart) else to_node
        bump = freeze(WendlandKernel(kappa=2, mu=5), dtype=locations.dtype, device=locations.device)
        assert isinstance(bump, Radial)
        self.profile = bump.profile
        self.jitter = 0.0

    def __len__(self) -> int:
        return self.locations.shape[0]

    def _window(self, reach: int) -> Tensor:
        steps = list(itertools.product(range(1 - reach, reach + 1), repeat=len(self.shape)))
        return self.cells.new_tensor(steps)

    def regress(self, covariance: Covariance) -> tuple[Tensor, Tensor]:
        """The weights `(*batch, n, q)` of the nodes, and the covariance of what they leave, `(*batch, n, n)`."""
        window = self.steps * self.spacing
        gram = covariance(window, window)
        gram = gram + 1e-13 * torch.diag_embed(gram.diagonal(dim1=-2, dim2=-1))
        weights = torch.linalg.solve_ex(gram, covariance(window, self.fraction)).result.mT
        explained = []
        for block in chunks(self.pairs.shape[0], len(window), window.device):
            first, second = self.pairs[block].unbind(1)
            lags = self.locations[second] - self.locations[first] + self.fraction[first]
            explained.append(torch.linalg.vecdot(weights[..., first, :], covariance(lags, window)))
        first, second = self.pairs.unbind(1)
        near = covariance.diagonal(self.locations[first], self.locations[second]) - torch.cat(explained, -1)
        left = near.new_zeros(*near.shape[:-1], len(self) ** 2).index_copy(
            -1, first * len(self) + second, near
        )
        left = left.unflatten(-1, (len(self), len(self)))
        return weights, (left + left.mT) / 2

    def errors(self, covariance: Covariance) -> tuple[float, float, float]:
        """For one member, relative to its variance: the jitter that the residuals' covariance needs, and their
        largest covariance with a node, which should be zero. Last, the largest Σ|weights|."""
        weights, left = self.regress(covariance)
        variance = float(covariance.diagonal(self.locations[:1]))
        window, wider = self.steps * self.spacing, self._window(2 * self.reach) * self.spacing
        leak = covariance(self.fraction, wider) - weights @ covariance(window, wider)
        needed = max(-float(torch.linalg.eigvalsh(left)[0]) / variance, 0.0)
        return needed, float(leak.abs().max()) / variance, float(weights.abs().sum(1).max())

    def bumps(self, at: Functionals) -> Tensor:
        """Each bump under each functional, `(n, len(at))`."""

        def values(points: Tensor) -> Tensor:
            lags = (points - self.locations[:, None]) / (self.spacing * self.radii[:, None, None])
            return self.profile(lags.square().sum(-1))[0]

        return at.apply_to(values)


@stored(
    "basis/subgrid_corrected",
    objects="base grid subgrid_correction=subgrid",
    tensors="weights root",
    numbers="batch_shape size",
)
class SubgridBasis(Basis):
    """A basis on a Grid, then one more function for each datum between the nodes."""

    def __init__(self, base: Basis, grid: Grid, subgrid: SubgridCorrection, covariance: Covariance) -> None:
        self.base, self.grid, self.subgrid = base, grid, subgrid
        self.batch_shape, self.size = base.batch_shape, base.size + len(subgrid)
        self.weights, left = subgrid.regress(covariance)
        jitter = torch.diag_embed(subgrid.jitter * covariance.diagonal(subgrid.locations))
        self.root = torch.linalg.cholesky_ex(left + jitter)[0]

    def prepare(self, z: Tensor) -> tuple[Any, Tensor]:
        own, extra = z.split([self.base.size, len(self.subgrid)], -1)
        state = self.base.prepare(own)
        around = values_on(self.base, own, self.grid).flatten(-self.grid.dim)[..., self.subgrid.nodes]
        wanted = (around * self.weights).sum(-1) + combine(extra, self.root.mT)
        return state, wanted - self.base.evaluate(state, functionals(self.subgrid.locations))

    def evaluate(self, prepared: tuple[Any, Tensor], at: Functionals) -> Tensor:
        blocks = chunks(len(at), len(self.subgrid), at.points.device)
        bent = torch.cat([prepared[1] @ self.subgrid.bumps(at[block]) for block in blocks], -1)
        return self.base.evaluate(prepared[0], at) + bent

    def evaluate_sets(self, prepared: tuple[Any, Tensor], at: Functionals, sets: PointSets) -> Tensor:
        bent = sets.contract(prepared[1], lambda rows: self.subgrid.bumps(at[rows]))
        return self.base.evaluate_sets(prepared[0], at, sets) + bent

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor:
        return values_on(self.base, z[..., : self.base.size], domain)
