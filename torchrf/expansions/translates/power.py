"""Measuring the squared power function of a basis of translates over a domain."""

import math
import weakref

import numpy as np
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import Domain, FiniteDomain, Grid
from torchrf.expansions.base import Accuracy, Basis, Request
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.operators import functionals

# The points on which a kernel is scanned for narrow features, by dimension: 4e-3 of a side apart in the plane.
SCANNED = {1: 2**13, 2: 2**16, 3: 2**18}
SCANNED_BEYOND = 2**15

_scans: weakref.WeakKeyDictionary[Covariance, tuple[Domain, Tensor]] = weakref.WeakKeyDictionary()


def largest_variances(covariance: Covariance, request: Request) -> Tensor:
    """The largest variance on the domain of each partial derivative that `tol` covers."""
    domain = request.domain
    count = 2 if covariance.stationary else domain.size if isinstance(domain, FiniteDomain) else 2048
    sites = FunctionalList.partials(domain.probes(count), request.derivatives)
    variances = sites.variances(covariance).reshape(len(sites.parts), -1)
    if not torch.isfinite(variances).all():
        raise ValueError("the kernel gives NaN or infinite variances on this domain; check its parameters")
    largest = variances.amax(1)
    require_nonnegative(variances / torch.where(largest > 0, largest, 1)[:, None])
    return torch.where(largest > 0, largest, 1)


def require_nonnegative(relative_variances: Tensor) -> None:
    """Refuse a kernel that leaves a variance below zero by more than rounding could."""
    lowest = float(relative_variances.min())
    if not lowest > -1e-6:
        raise ValueError(
            f"the kernel is not positive definite on this domain: it gives a variance of {lowest:.3g}, relative to "
            "its largest. Use a kernel that is valid in this dimension, or a smaller domain"
        )


def relative_power(basis: TranslateBasis, sites: FunctionalList, scales: Tensor) -> Tensor:
    """The variance that the basis misses at each site, relative to `scales`."""
    pieces = []
    for rows in chunks(len(sites), min(basis.size // 4, 512), sites.points.device):
        part = sites[rows]
        pieces.append(
            (part.variances(basis.kernel) - basis.features(part).square().sum(0)) / scales[part.kinds]
        )
    return torch.cat(pieces)


def largest_power(power: Tensor) -> float:
    """The largest relative power, rounded up by what computing it can lose."""
    return float(power.abs().max()) * (1 + 1e-6)


def _roughness(covariance: Covariance, points: Tensor, domain: Domain) -> Tensor:
    """The variance of a path's change over a short step from each point, `(n,)`; a batch's largest."""
    inward = torch.where(points < (domain.lower + domain.upper) / 2, 1e-3, -1e-3)
    beside = points + inward * (domain.upper - domain.lower)
    change = (
        covariance.diagonal(points) + covariance.diagonal(beside) - 2 * covariance.diagonal(points, beside)
    )
    return change.reshape(-1, len(points)).amax(0).nan_to_num()


def roughest(covariance: Covariance, points: Tensor, domain: Domain, count: int) -> Tensor:
    """The rows of at most `count` points: in each cell of a coarse grid, the one where paths vary the fastest.

    It costs three values of the kernel a point, where the power function costs the square of the basis's size.
    """
    lower, extent = points.amin(0), (points.amax(0) - points.amin(0)).clamp(min=1e-30)
    change = _roughness(covariance, points, domain)
    axes = min(domain.dim, int(math.log2(count)))
    side = int(count ** (1 / axes) + 1e-9)
    along = ((points - lower) / extent * side).long().clamp(0, side - 1)[:, :axes]
    cells = (along * side ** torch.arange(axes, device=points.device)).sum(1)
    highest = change.new_full((count,), -math.inf).scatter_reduce(0, cells, change, "amax")
    rows = (change == highest[cells]).nonzero()[:, 0]
    chosen = rows.new_full((count,), -1).scatter_reduce(0, cells[rows], rows, "amax")
    return chosen[chosen >= 0]


def _scan(prior: Covariance, domain: Domain) -> Tensor:
    """The roughest point of each part of the domain, the very roughest first. They climb from a scan's best."""
    points = domain.probes(SCANNED.get(domain.dim, SCANNED_BEYOND))
    step = (domain.upper - domain.lower) / len(points) ** (1 / domain.dim)
    peaks = points[roughest(prior, points, domain, 1024)]
    height, noise = _roughness(prior, peaks, domain), np.random.default_rng(0)
    for _ in range(8):
        trial = domain.project(peaks + step / 2 * step.new_tensor(noise.standard_normal(peaks.shape)))
        reached = _roughness(prior, trial, domain)
        better = (reached > height) & domain.contains(trial)
        height, peaks = torch.where(better, reached, height), torch.where(better[:, None], trial, peaks)
    return peaks[height.argsort(descending=True)]


def _suspects(basis: TranslateBasis, prior: Covariance, domain: Domain, seed: int) -> Tensor:
    """Where evenly spread probes miss the worst of an uneven kernel: at its roughest, and amid close centres."""
    if prior not in _scans or _scans[prior][0] is not domain:
        _scans[prior] = domain, _scan(prior, domain)
    peaks, centers, noise = _scans[prior][1], basis.sites.points, np.random.default_rng(seed)
    # A centre on a peak serves the peak but not its surroundings, whose size is unknown.
    around = torch.cat([peaks[:16].repeat(64, 1), centers.repeat(4, 1)])
    shrink = 0.002 ** noise.random((len(around), 1))
    moves = around.new_tensor(shrink * noise.standard_normal(around.shape))
    near = domain.project(around + moves * _spacing(around, basis, domain))
    return torch.cat([peaks, near[domain.contains(near)]])


def _spacing(points: Tensor, basis: TranslateBasis, domain: Domain) -> Tensor:
    """About how far apart the centres lie around each point, along each axis: `(n, d)`."""
    extent = domain.upper - domain.lower
    centers, scaled = (
        (basis.sites.points.unique(dim=0) - domain.lower) / extent,
        (points - domain.lower) / extent,
    )
    distances = [
        torch.cdist(scaled[rows], centers).topk(min(3, len(centers)), largest=False).values[:, -1:]
        for rows in chunks(len(points), len(centers), points.device)
    ]
    return torch.cat(distances) * extent


def survey(
    basis: TranslateBasis, request: Request, scales: Tensor, seed: int = 0
) -> tuple[FunctionalList, Tensor]:
    """Sites and their relative power, among them the worst of the domain.

    A finite domain is searched whole. A continuous one is probed, and the worst probes climb to their peaks.
    """
    domain = request.domain
    if isinstance(domain, FiniteDomain):
        sites = FunctionalList.partials(domain.points, request.derivatives)
        return sites, relative_power(basis, sites, scales)
    points, prior = domain.probes(max(1024, 6 * basis.size), 1000 + seed), basis.kernel.uneven_part
    if prior is not None:
        points = torch.cat([points, _suspects(basis, prior, domain, seed)])
    sites = FunctionalList.partials(points, request.derivatives)
    power = relative_power(basis, sites, scales)
    height, rows = power.topk(min(len(power), 128 + basis.size // 16))
    peaks = sites[rows]
    step = (domain.upper - domain.lower) / (basis.size + 1) ** (1 / domain.dim)
    if prior is not None:
        step = _spacing(peaks.points, basis, domain)
    noise = np.random.default_rng(seed)
    for shrink in np.geomspace(0.5, 0.03, 12 + 4 * min(domain.dim, 8)):
        moves = step.new_tensor(shrink * noise.standard_normal(peaks.points.shape))
        trial = peaks.moved(domain.project(peaks.points + step * moves))
        reached = relative_power(basis, trial, scales)
        better = (reached > height) & domain.contains(trial.points)
        height = torch.where(better, reached, height)
        peaks = peaks.moved(torch.where(better[:, None], trial.points, peaks.points))
    return sites + peaks, torch.cat([power, height])


def increment_error(basis: Basis, covariance: Covariance, request: Request) -> float:
    """On a Grid, the largest relative error in the variance of a difference of neighbouring nodes.

    All pairs are measured up to 2²⁴ basis values; beyond that, the corners and a sample.
    """
    grid = request.domain
    if not isinstance(grid, Grid):
        return 0.0
    budget, worst = max(2048, 2**24 // basis.size), 0.0
    nodes = np.arange(grid.size) if grid.size <= budget else _corners_and_sample(grid.shape, budget)
    for axis, n in enumerate(grid.shape):
        stride = math.prod(grid.shape[axis + 1 :])
        first = torch.as_tensor(
            np.unique(nodes - stride * (nodes // stride % n == n - 1)), device=grid.device
        )
        for rows in chunks(len(first), min(basis.size // 4, 512), grid.device) if n > 1 else ():
            left, right = (functionals(grid.take(first[rows] + shift).double()) for shift in (0, stride))
            variance = covariance.diagonal(left) + covariance.diagonal(right)
            wanted = variance - 2 * covariance.diagonal(left, right)
            drawn = (basis.features(left) - basis.features(right)).square().sum(0)
            resolved = wanted > request.smallest_increment * variance.max()
            worst = max(worst, float(torch.where(resolved, (drawn / wanted - 1).abs(), 0).max()))
    return worst


def _corners_and_sample(shape: tuple[int, ...], count: int) -> np.ndarray:
    # Clamping puts a share of the sample on the edges and corners, where errors peak.
    unit = np.random.default_rng(0).uniform(-0.1, 1.1, (count, len(shape))).clip(0, 1)
    return np.ravel_multi_index(tuple(np.rint(unit * (np.array(shape) - 1)).astype(int).T), shape)


def measure(basis: TranslateBasis, request: Request) -> Accuracy:
    """The accuracy of an unbatched basis."""
    _, power = survey(basis, request, largest_variances(basis.kernel, request))
    finite = isinstance(request.domain, FiniteDomain)
    return Accuracy(largest_power(power), finite, increment_error(basis, basis.kernel, request))
