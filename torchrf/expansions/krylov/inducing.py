"""The skeleton of a domain: the points that a Krylov method draws at, and from which it krigs the rest."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchrf._core.memory import require_memory
from torchrf.covariance import Covariance, Mapped, Periodic, Product, Selected, Sum
from torchrf.domains import Domain, FiniteDomain, Grid
from torchrf.domains.finite import exact_points
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.translates.power import largest_variances
from torchrf.io import stored
from torchrf.linalg.inverse_cholesky import Entries
from torchrf.linalg.neighbors import coarse_to_fine, nearest, spatial_order
from torchrf.linalg.thinning import leftover_variances, thin
from torchrf.matrices.tiled import SMALLEST_TILE
from torchrf.operators import Functionals
from torchrf.operators.bound import Stencil
from torchrf.operators.partials import multi_indices

# Kept neighbours that vouch for a dropped point.
WITNESSES = 20
# The nugget's share of the variance that a point may miss, and the least such variance that float64 resolves.
NUGGET_SHARE, SMALLEST_BUDGET = 0.1, 2e-13
# On a continuous domain: the most candidates, and how much worse than the worst probe a point may be.
MAX_CANDIDATES, PEAK_MARGIN = 2**17, 1.3


@stored(
    "krylov/inducing_points",
    objects="sites",
    tensors="kinds conditioning_sets=witnesses order positions",
    numbers="size jitter=nugget",
)
class Skeleton:
    """Sites (values or partial derivatives at points): first the kept ones, then those that they determine.

    Attributes:
        size: How many are kept.
        nugget: The share of each kept variance that is added to the Gram matrix. It adds no noise to the paths:
            it lowers their variance, by that share at most.
        witnesses: For each other site, the kept neighbours that bound the variance it misses.
        order: The kept sites from coarse to fine.
        positions: For each point of a finite domain, the site of its value.
    """

    def __init__(
        self, points: Tensor, kinds: Tensor, derivatives: int, size: int, nugget: float, witnesses: Tensor
    ) -> None:
        self.sites, self.kinds = _sites(points, kinds, derivatives), kinds
        self.size, self.nugget, self.witnesses = size, nugget, witnesses
        self.order = self.positions = kinds[:0]

    @property
    def kept(self) -> Functionals:
        return self.sites[: self.size]

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        """The error of kriging from the kept sites."""
        others = torch.arange(self.size, len(self.sites), device=self.kinds.device)
        left = leftover_variances(entries(member, self.sites, self.nugget), others, self.witnesses)
        relative = left / largest_variances(member, request)[self.kinds[self.size :]]
        return _accuracy(relative, self.nugget, _least_increment(member, request), request)


def entries(kernel: Covariance, sites: Functionals, nugget: float) -> Entries:
    """The entries of the sites' Gram matrix, nugget included."""

    axes = sites.points.T.contiguous()

    def pick(rows: Tensor) -> Functionals:
        # Gathering axis by axis is several times faster than gathering short rows.
        return Functionals(axes.gather(1, rows.expand(len(axes), -1)).T) if sites.is_values else sites[rows]

    def lookup(rows: Tensor, columns: Tensor) -> Tensor:
        values = kernel.diagonal(pick(rows), pick(columns))
        return torch.where(rows == columns, padded_variances(values, nugget), values)

    return lookup


def padded_variances(variances: Tensor, nugget: float) -> Tensor:
    """Variances with the nugget, and above zero."""
    return variances * (1 + nugget) + torch.finfo(variances.dtype).tiny ** 0.5


def coordinates(points: Tensor, kernel: Covariance, domain: Domain) -> np.ndarray:
    """The points in a space where near means correlated."""
    centred = points - domain.lower
    charts = [centred]
    if isinstance(domain, Grid) and domain.periodic:
        radius = (domain.upper - domain.lower) / (2 * math.pi)
        charts = [radius * (centred / radius).cos(), radius * (centred / radius).sin()]
    return torch.cat([_stretched(kernel, chart) for chart in charts], 1).cpu().numpy()


def _stretched(kernel: Covariance, points: Tensor) -> Tensor:
    if isinstance(kernel, Selected):
        return _stretched(kernel.base, kernel.select(points))
    if isinstance(kernel, Mapped):
        return _stretched(kernel.base, points @ kernel.matrix.mT)
    if isinstance(kernel, Periodic):
        angles, radius = 2 * math.pi * points / kernel.period, kernel.lengthscale.rsqrt()
        return torch.cat([radius * angles.cos(), radius * angles.sin()], 1)
    if isinstance(kernel, Sum | Product):
        return torch.cat([_stretched(part, points) for part in kernel.parts], 1)
    if isinstance(base := getattr(kernel, "base", None), Covariance):
        return _stretched(base, points)
    if isinstance(lengthscale := getattr(kernel, "lengthscale", None), Tensor):
        return points / lengthscale
    return points / (points.amax(0) - points.amin(0)).max().clamp_min(1e-300)


def plan_skeleton(request: Request, method: str) -> tuple[Skeleton, Accuracy]:
    """Thin the domain as far as `tol` allows, leaving a tenth of it to the iteration."""
    domain = request.domain
    if not isinstance(domain, FiniteDomain):
        return _cover(request, method)
    increment = min(_least_increment(member, request) for member in request.members)
    # Small problems can afford a margin, which lets the parameters move before a new plan is needed.
    share = 0.25 if domain.size <= 2048 else 0.85
    budget = share * min(request.target, request.increment_target * increment / 4)
    points = exact_points(domain)
    _, first, inverse = np.unique(points.cpu().numpy(), axis=0, return_index=True, return_inverse=True)
    skeleton, left = _thinned(points[torch.as_tensor(first, device=points.device)], budget, request)
    skeleton.positions = skeleton.positions[torch.as_tensor(inverse.reshape(-1), device=points.device)]
    return skeleton, _accuracy(left, skeleton.nugget, increment, request)


def _thinned(points: Tensor, budget: float, request: Request) -> tuple[Skeleton, Tensor]:
    """The skeleton of distinct points, and the relative variances that its dropped sites miss."""
    budget, device = max(budget, SMALLEST_BUDGET), points.device
    everywhere, kinds = _with_derivatives(points, request.derivatives)
    count, copies = len(points), len(kinds) // len(points)
    # A rough kernel screens well: its nearest few neighbours say nearly all.
    rough = max(member.smoothness for member in request.members) < 2
    width = min(WITNESSES, 6 * points.shape[1] if rough else WITNESSES) * min(copies, 2)
    require_memory(
        32 * width * len(kinds), request.memory_limit, f"ordering {len(kinds)} points", "use fewer"
    )
    sites, nugget = _sites(everywhere, kinds, request.derivatives), NUGGET_SHARE * budget
    lookups = [entries(member, sites, nugget) for member in request.members]
    scales = torch.stack([largest_variances(member, request)[kinds] for member in request.members])
    places = coordinates(everywhere, request.members[-1], request.domain)
    rounds = [rows + count * kind for rows in coarse_to_fine(places[:count]) for kind in range(copies)]
    kept, dropped, witnesses, left = thin(
        lambda i, j: torch.stack([lookup(i, j) for lookup in lookups]),
        places,
        _shown(rounds, request.progress),
        budget * scales,
        width,
    )
    left = left / scales[:, torch.as_tensor(dropped, device=device)]
    if not len(kept):
        kept, dropped, witnesses = dropped[:1], dropped[1:], witnesses[1:]
    near, others = spatial_order(places[kept], SMALLEST_TILE), spatial_order(places[dropped], SMALLEST_TILE)
    listed = torch.as_tensor(np.concatenate([kept[near], dropped[others]]), device=device)
    position, table = listed.argsort(), torch.as_tensor(witnesses[others], device=device)
    table = torch.where(table < 0, -1, position[table])
    skeleton = Skeleton(everywhere[listed], kinds[listed], request.derivatives, len(kept), nugget, table)
    skeleton.order, skeleton.positions = position[torch.as_tensor(kept, device=device)], position[:count]
    return skeleton, left


def _cover(request: Request, method: str) -> tuple[Skeleton, Accuracy]:
    """Thin ever more candidates of a continuous domain, until fresh probes find the error small enough."""
    domain, count, previous = request.domain, 1024, math.inf
    while True:
        thinned = _thinned(domain.probes(count).unique(dim=0), 0.3 * request.target, request)[0]
        size = thinned.size
        probes, kinds = _with_derivatives(domain.probes(max(2048, 3 * size), seed=1), request.derivatives)
        points = torch.cat([thinned.kept.points, probes])
        places = coordinates(points, request.members[-1], domain)
        table = nearest(places[:size], places[size:], 3 * thinned.witnesses.shape[1] // 2)[1]
        kinds, witnesses = (
            torch.cat([thinned.kinds[:size], kinds]),
            torch.as_tensor(table, device=points.device),
        )
        skeleton = Skeleton(points, kinds, request.derivatives, size, thinned.nugget, witnesses)
        skeleton.order = thinned.order
        accuracy = Accuracy.worst(skeleton.accuracy(member, request) for member in request.members)
        if accuracy.error <= 0.85 * request.target:
            return skeleton, accuracy
        # Give up as soon as even a hopeful extrapolation of the decay falls short.
        rounds_left = math.log(MAX_CANDIDATES / count, 4)
        if (
            rounds_left < 1
            or accuracy.error * min(1, accuracy.error / previous / 2) ** rounds_left > request.target
        ):
            remedy = (
                f"no affordable set of points covers this {type(domain).__name__}; give a point set or a Grid, "
                "raise tol, or use method='auto'"
            )
            raise request.out_of_reach(method, accuracy, remedy)
        count, previous = 4 * count, accuracy.error


def _shown(rounds: Sequence[np.ndarray], progress: bool) -> Iterator[np.ndarray]:
    with tqdm(desc="Thinning", total=sum(map(len, rounds)), unit=" points", disable=not progress) as bar:
        for rows in rounds:
            yield rows
            bar.update(len(rows))


def _with_derivatives(points: Tensor, order: int) -> tuple[Tensor, Tensor]:
    copies = len(multi_indices(points.shape[1], order))
    return points.repeat(copies, 1), torch.arange(copies, device=points.device).repeat_interleave(len(points))


def _sites(points: Tensor, kinds: Tensor, order: int) -> Functionals:
    if not order:
        return Functionals(points)
    indices = multi_indices(points.shape[1], order)
    return Functionals(
        points, [Stencil(None, {index: (kinds == k).to(points)[:, None] for k, index in enumerate(indices)})]
    )


def _accuracy(missed: Tensor, nugget: float, increment: float, request: Request) -> Accuracy:
    # The kernel less the paths' covariance is positive semidefinite, so its diagonal bounds all of it.
    error = float(torch.cat([missed.flatten(), missed.new_full((1,), nugget)]).max())
    finite = isinstance(request.domain, FiniteDomain)
    return Accuracy(error if finite else PEAK_MARGIN * error, finite, 4 * error / increment)


def _least_increment(member: Covariance, request: Request) -> float:
    """The least variance of a difference of neighbouring nodes that the dtype resolves, relative to the largest."""
    grid, least = request.domain, math.inf
    if isinstance(grid, Grid):
        nodes = torch.arange(1 if member.stationary else grid.size, device=grid.device)
        exact, scale = grid.to(torch.float64), float(largest_variances(member, request)[0])
        for axis, n in enumerate(grid.shape):
            stride = math.prod(grid.shape[axis + 1 :])
            rows = nodes[nodes // stride % n < n - 1]
            left, right = exact.take(rows), exact.take(rows + stride)
            found = (
                member.diagonal(left) + member.diagonal(right) - 2 * member.diagonal(left, right)
            ) / scale
            found = found[found > request.smallest_increment]
            least = min(least, float(found.min())) if len(found) else least
    return least
