"""Centres that fill a continuous domain, as densely as the kernel needs in each place.

They start as a lattice in the kernel's chart, which is made finer until about half of its cells would do. Then the
middles of the cells, of their faces and of their edges are offered in turn, and each is taken if kriging from the
centres so far misses too much of its variance. That is repeated at half the spacing, around what was taken.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrf._core import work
from torchrf.covariance import Covariance
from torchrf.covariance.chart import Chart
from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.domains import Domain, FiniteDomain, Sphere
from torchrf.errors import MemoryLimitError
from torchrf.expansions import costs
from torchrf.expansions.accuracy import largest_variances
from torchrf.expansions.base import Request
from torchrf.expansions.sparse.kriging import LocalKriging
from torchrf.expansions.sparse.subdomains import Subdomains
from torchrf.linalg.tiles import Ordered, levels
from torchrf.operators import Functionals

# By dimension, about what a centre takes in memory with its share of the factors; and for an analytic kernel.
BYTES_PER_CENTER, BYTES_IF_ANALYTIC = {1: 1000, 2: 8000, 3: 120_000}, {1: 2000, 2: 60_000, 3: 200_000}
# The cells of the first lattice, and the most times that a spacing is halved.
FIRST_CELLS, MOST_HALVINGS = 64, 24


def missing_variances(kriging: LocalKriging, sites: FunctionalList, scales: Tensor) -> Tensor:
    """What kriging misses of each site's variance, relative to the largest of its kind."""

    def at_part(at: Functionals) -> Tensor:
        return kriging.kernel.diagonal(at) - kriging.explained(at.points, next(iter(at.stencils[0].weights)))

    return sites.map(at_part) / scales[sites.kinds]


@dataclasses.dataclass(eq=False, repr=False)
class Filling:
    """Centres for a request, which `refine` adds to.

    Attributes:
        request: The job.
        members: Those of its members that the centres must suit.
        chart: Their chart.
        width: The sites of a subdomain.
        jitter: The share of each variance that is added to it.
        goal: The relative variance that may be missing.
    """

    request: Request
    members: Sequence[Covariance]
    chart: Chart
    width: int
    jitter: float
    goal: float

    def __post_init__(self) -> None:
        self.scales = [largest_variances(member, self.request) for member in self.members]
        domain, self.stretch = self.request.domain, self.chart.stretch
        ends = torch.stack([domain.lower, domain.upper], 1)
        corners = (torch.cartesian_prod(*ends).reshape(-1, domain.dim) - domain.lower) @ self.stretch.mT
        self.origin, self.sides = corners.amin(0), corners.amax(0) - corners.amin(0)
        # The missing variance falls as this power of the spacing.
        order, smoothness = self.request.derivatives, min(member.smoothness for member in self.members)
        self.rate = 2 * (min(smoothness, order + 4) - order)
        self.centers, self.cells = self._lattice()

    def _lattice(self) -> tuple[Tensor, Tensor]:
        """The coarsest lattice that serves a good part of the domain, and its cells along each axis."""
        count, spacing = 1.0, float(self.sides.max()) or 1.0
        while float((self.sides / spacing).ceil().clamp(min=1).prod()) < FIRST_CELLS and count < 1e3:
            count, spacing = 1.2 * count, spacing / 1.2
        while True:
            cells = (self.sides / spacing).ceil().clamp(min=1)
            nodes = self._nodes(cells)
            self.centers = distinct(self._points(nodes, cells))[0]
            rows = np.random.default_rng(0).permutation(len(nodes))[:256]
            sample = nodes[torch.as_tensor(rows, device=nodes.device)]
            excess = self._excess(self._points(torch.minimum(sample + 0.5, cells - 0.5), cells))
            typical = float(excess.quantile(0.3))
            if typical <= 1:
                return self.centers, cells
            dim = min(int((cells > 1).sum()), self.request.domain.own_dim)
            self._require_hope(excess, len(self.centers), dim)
            # While the centres are a lengthscale apart, the missing variance says little of the spacing.
            spacing /= min(1.02 * typical ** (1 / self.rate), 4 if self.request.domain.dim < 3 else 2)

    def _nodes(self, cells: Tensor) -> Tensor:
        axes = [torch.arange(int(count) + 1, dtype=cells.dtype, device=cells.device) for count in cells]
        nodes = torch.cartesian_prod(*axes).reshape(-1, len(axes))
        return nodes[self._are_near(nodes, cells)]

    def _free(self, nodes: Tensor, cells: Tensor) -> Tensor:
        places = self.origin + nodes / cells * self.sides
        offsets = torch.linalg.solve_triangular(self.stretch, places.mT, upper=True).mT
        return self.request.domain.lower + offsets

    def _points(self, nodes: Tensor, cells: Tensor) -> Tensor:
        """The nodes of a lattice as points, those outside the domain pulled onto its boundary."""
        domain, points = self.request.domain, self._free(nodes, cells)
        if domain.sphere_radius is not None:
            return Sphere(domain.sphere_radius, device=domain.device).project(points)
        return Domain.project(domain, points) if isinstance(domain, FiniteDomain) else domain.project(points)

    def _are_near(self, nodes: Tensor, cells: Tensor) -> Tensor:
        moved = (self._points(nodes, cells) - self._free(nodes, cells)) @ self.stretch.mT
        # A surface takes a layer of nodes about one cell thick, as more would land on one another.
        reach = 0.8 if self.request.domain.sphere_radius is None else 0.3
        return moved.norm(dim=1) <= reach * (self.sides / cells).norm()

    def refine(self, suspects: Tensor | None = None) -> None:
        """Add centres until the goal holds: everywhere, or only around these points."""
        cells, dim = self.cells, self.request.domain.dim
        # A very smooth kernel learns from distant centres, which a dense line of near ones would crowd out.
        halo = 2 if self.rate >= 8 else 0
        seeds = self._nodes(cells) if suspects is None else cells.new_empty(0, dim)
        worst: list[float] = []
        for _ in range(MOST_HALVINGS):
            cells, seeds = 2 * cells, 2 * seeds
            worst.append(0.0)
            if suspects is not None and len(suspects):
                places = (suspects - self.request.domain.lower) @ self.stretch.mT - self.origin
                seeds = torch.cat([seeds, (places / self.sides.clamp(min=1e-300) * cells).round()])
            offered = self._around(seeds, 1, cells)
            odd, taken = (offered % 2).sum(1), [offered[:0]]
            for nodes in (offered[odd == count] for count in range(dim, -1, -1)):
                excess = self._excess(self._points(nodes, cells))
                if len(excess):
                    self._require_hope(excess, len(excess), self.request.domain.own_dim, len(self.centers))
                    worst[-1] = max(worst[-1], float(excess.max()))
                taken.append(self._around(nodes[excess > 1], halo, cells))
                self.centers = distinct(torch.cat([self.centers, self._points(taken[-1], cells)]))[0]
            seeds = torch.cat(taken)
            if suspects is not None:
                suspects = suspects[self._excess(suspects) > 1]
            if not len(seeds) and (suspects is None or not len(suspects)):
                return
            if len(worst) >= 4 and self._has_stalled(worst[-4:]):
                return

    def _has_stalled(self, worst: list[float]) -> bool:
        """Whether halvings have stopped helping, as where the jitter hides a derivative. Measuring then decides."""
        resolved = max(worst) * self.goal < 0.1
        return resolved and max(worst) < min(2**self.rate, 1.5) * min(worst)

    def _around(self, nodes: Tensor, reach: int, cells: Tensor) -> Tensor:
        """The nodes of the domain's lattice that are at most so many steps from these, along each axis."""
        steps = cells.new_tensor(list(itertools.product(range(-reach, reach + 1), repeat=len(cells))))
        found = distinct((nodes[:, None] + steps).flatten(0, 1))[0]
        return found[((found >= 0) & (found <= cells)).all(1) & self._are_near(found, cells)]

    def _excess(self, points: Tensor) -> Tensor:
        """The missing variance at these points over the goal: the worst of any member and partial derivative."""
        if not len(points):
            return points[:, 0]
        request, seconds = self.request, costs.KRIGED_CENTER[self.request.domain.own_dim] * len(self.members)
        work.spend(seconds * len(self.centers), f"{len(self.centers)} centres")
        places = self.chart.places(self.centers)
        order = np.concatenate(levels(places))
        subdomains = Subdomains.around(self.chart, Ordered(places[order], request.domain.own_dim), self.width)
        centers = self.centers[torch.as_tensor(order, device=points.device)]
        sites = FunctionalList.partials(points, request.derivatives)
        missing = [
            missing_variances(LocalKriging(member, centers, subdomains, self.jitter), sites, scales)
            for member, scales in zip(self.members, self.scales, strict=True)
        ]
        return torch.stack(missing).reshape(-1, len(points)).amax(0) / self.goal

    def _require_hope(self, excess: Tensor, cells: int, dim: int, kept: int = 0) -> None:
        """Give up where so many cells, of which these are a sample, would need too many centres."""
        request = self.request
        needed = kept + cells * float(torch.where(excess > 1, excess, 0).pow(dim / self.rate).mean())
        sizes = BYTES_IF_ANALYTIC if self.members[-1].smoothness == math.inf else BYTES_PER_CENTER
        most = request.memory_limit / sizes[request.domain.own_dim]
        if needed > most:
            # Cells that miss nearly all their variance understate what they need, so this aims well inside the limit.
            reachable = request.tol * (8 * needed / most) ** (self.rate / max(dim, 1))
            raise MemoryLimitError(
                f"method 'sparse_newton' cannot reach tol={request.tol:g}: filling this domain would take some "
                f"{needed:.1g} centres, past the memory limit. About tol={min(reachable, 1):.1g} can be had. Ask "
                "for that, give the points or the Grid that you need, or raise memory_limit"
            )
        seconds = needed * costs.SPARSE_CENTER[request.domain.own_dim]
        work.require_time(seconds, f"a basis of {needed:.1g} centres")
