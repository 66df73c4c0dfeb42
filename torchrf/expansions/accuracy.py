"""Measuring how far the paths' covariance is from the kernel.

An `Accuracy` has two parts. The *error* is the largest difference over all pairs of points, relative to the largest
variance. The *rule for neighbours* holds the variance of the difference of adjacent nodes (an increment) to a share
of itself, because a field that lacks its high frequencies looks too smooth long before the error shows it.

A method supplies its own covariance, in whichever of three forms it can afford:

- at all lags, if it is stationary: `compare_at_lags`;
- among a few telling points: `compare_at_points`;
- as a truncation, where the kernel less the paths' covariance is positive semidefinite. Then the largest missing
  variance (the squared power function) bounds the error at every pair, and `Truncation` searches the domain for it.
"""

import math
import weakref
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.domains import Domain, FiniteDomain
from torchrf.expansions.base import Accuracy, Basis, Request
from torchrf.linalg.neighbors import nearest
from torchrf.operators import Functionals, functionals

# The points on which a kernel is scanned for narrow features, by dimension: 4e-3 of a side apart in the plane.
SCANNED = {1: 2**13, 2: 2**16, 3: 2**18}
SCANNED_BEYOND = 2**15
# A truncation's increments are measured around all nodes, up to this many values of its functions; then on a sample.
INCREMENT_VALUES = 2**24

CovarianceFunction = Callable[[Functionals, Functionals], Tensor]

_scans: weakref.WeakKeyDictionary[Covariance, tuple[Domain, Tensor, Tensor]] = weakref.WeakKeyDictionary()


def largest_variances(covariance: Covariance, request: Request) -> Tensor:
    """The largest variance on the domain of each partial derivative that `tol` covers; 1 in place of 0."""
    domain = request.domain
    count = 2 if covariance.stationary else domain.size if isinstance(domain, FiniteDomain) else 2048
    sites = FunctionalList.partials(domain.probes(count), request.derivatives, covariance.outputs)
    variances = sites.variances(covariance).reshape(len(sites.parts), -1)
    if not torch.isfinite(variances).all():
        raise ValueError("the kernel gives NaN or infinite variances on this domain; check its parameters")
    largest = variances.amax(1)
    largest = torch.where(largest > 0, largest, 1)
    require_nonnegative(variances / largest[:, None])
    return largest


def extremes(request: Request, few: int) -> list[Covariance]:
    """All members, if there are so few; else those most and least correlated along each axis."""
    members, domain = request.members, request.domain
    if len(members) <= few:
        return list(members)
    middle = domain.middle.expand(domain.dim, -1)
    beside = middle + torch.diag(domain.upper - domain.lower) / 64
    correlations = torch.stack(
        [member.diagonal(middle, beside) / member.diagonal(middle) for member in members]
    )
    return [members[k] for k in sorted({*correlations.argmin(0).tolist(), *correlations.argmax(0).tolist()})]


def require_nonnegative(relative_variances: Tensor, rounding: float = 1e-6) -> None:
    """Refuse a kernel that leaves a variance below zero by more than rounding could."""
    lowest = float(relative_variances.min())
    if not lowest > -rounding:
        raise ValueError(
            f"the kernel is not positive definite on this domain: it gives a variance of {lowest:.3g}, relative to "
            "its largest. Use a kernel that is valid in this dimension, or a smaller domain"
        )


def increment_variances(covariance: Covariance, left: Tensor, right: Tensor) -> Tensor:
    """The variance of f(left) − f(right) for each pair of points, `(*batch, n)`."""
    if not len(left):
        return left.new_zeros(*covariance.batch_shape, 0)
    return covariance.diagonal(left) + covariance.diagonal(right) - 2 * covariance.diagonal(left, right)


def increment_error(missed: Tensor, wanted: Tensor, floor: float) -> float:
    """The rule for neighbours: the largest error `missed` relative to the variance `wanted` of an increment.

    Those up to `floor`, which is `Request.smallest_increment` times the largest variance, drown in rounding.
    """
    return float(torch.where(wanted <= floor, 0, missed / wanted).abs().max()) if len(wanted) else 0.0


def least_increment(member: Covariance, request: Request) -> float:
    """The least variance of an increment that the rule covers, relative to the largest variance; or infinite."""
    wanted = increment_variances(member, *request.domain.neighbors(1 if member.stationary else math.inf))
    if len(wanted):
        wanted = wanted / largest_variances(member, request)[0]
        wanted = wanted[wanted > request.smallest_increment]
    return float(wanted.min()) if len(wanted) else math.inf


def compare_at_lags(
    drawn: Tensor, wanted: Tensor, zero: int, steps: Sequence[int], smallest_increment: float
) -> Accuracy:
    """The accuracy of a stationary covariance, from its values and the kernel's at the same lags, `(n,)` each.

    `zero` is the position of the lag 0, and `steps` are those of the lags between neighbours.
    """
    gap, variance, beside = drawn - wanted, abs(float(wanted[zero])) or 1.0, list(steps)
    missed, whole = (2 * (values[zero] - values[beside]) for values in (gap, wanted))
    error = float(torch.stack(gap.aminmax()).abs().max()) / variance
    return Accuracy(error, False, increment_error(missed, whole, smallest_increment * variance))


def compare_at_points(
    drawn: CovarianceFunction, wanted: CovarianceFunction, points: Tensor, request: Request
) -> Accuracy:
    """The accuracy among all pairs of these points, and between the first and its neighbours."""
    left, right = request.domain.neighbors_of(points[:1])
    points, place = distinct(torch.cat([left, right, points]))
    i, j, found = place[: len(left)], place[len(left) : 2 * len(left)], []
    for at in FunctionalList.partials(points, request.derivatives).parts:
        target = wanted(at, at)
        gap, variance = drawn(at, at) - target, float(target.diagonal().max()) or 1.0
        missed, whole = (matrix[i, i] + matrix[j, j] - 2 * matrix[i, j] for matrix in (gap, target))
        increments = increment_error(missed, whole, request.smallest_increment * variance)
        found.append(Accuracy(float(gap.abs().max()) / variance, False, increments if at.is_values else 0.0))
    return Accuracy.worst(found)


def largest_missing(missing: Tensor) -> float:
    """The largest of some relative missing variances, rounded up by what computing them can lose."""
    return float(missing.abs().max()) * (1 + 1e-6)


class Truncation:
    """The variance that an unbatched basis leaves out of its kernel.

    Args:
        basis: Its covariance must lie below the kernel, as that of an interpolant does.
        kernel: What it truncates.
        centers: The points at which it interpolates. The missing variance peaks between them.
        request: The job.
        scales: `largest_variances` of the kernel, if they are at hand.
    """

    def __init__(
        self,
        basis: Basis,
        kernel: Covariance,
        centers: Tensor,
        request: Request,
        scales: Tensor | None = None,
    ) -> None:
        self.basis, self.kernel, self.centers, self.request = basis, kernel, centers, request
        self.scales = largest_variances(kernel, request) if scales is None else scales
        self.domain, self._width = request.domain, min(basis.size // 4, 512)

    def accuracy(self) -> Accuracy:
        """A bound on a finite domain, and the result of a search on a continuous one."""
        error = largest_missing(self.search()[1])
        return Accuracy(error, isinstance(self.domain, FiniteDomain), self.increments())

    def missing(self, sites: FunctionalList) -> Tensor:
        """The variance that is missing at each site, relative to the largest of its kind."""

        def at_part(at: Functionals) -> Tensor:
            pieces = [
                self.kernel.diagonal(at[rows]) - self.basis.features(at[rows]).square().sum(0)
                for rows in chunks(len(at), self._width, self.domain.device)
            ]
            return torch.cat(pieces)

        return sites.map(at_part) / self.scales[sites.kinds]

    def increments(self, nodes: int | None = None) -> float:
        """`increment_error` around about so many nodes."""
        left, right = self.domain.neighbors(nodes or max(2048, INCREMENT_VALUES // self.basis.size))
        floor, worst = self.request.smallest_increment * float(self.scales[0]), 0.0
        for rows in chunks(len(left), self._width, self.domain.device) if len(left) else ():
            # Pairs share their nodes, and a node costs the square of the basis's size.
            points, place = distinct(torch.cat([left[rows], right[rows]]))
            first, second = self.basis.features(functionals(points)).T.contiguous()[place].chunk(2)
            wanted = increment_variances(self.kernel, left[rows], right[rows])
            worst = max(increment_error(wanted - (first - second).square().sum(1), wanted, floor), worst)
        return worst

    def search(self, seed: int = 0) -> tuple[FunctionalList, Tensor]:
        """Sites and what is `missing` there, among them the worst of the domain.

        A finite domain is searched whole. A continuous one is probed, six times for each function of the basis,
        and the worst probes climb to their peaks by random steps that shrink from half the centres' spacing.
        """
        domain, size, order = self.domain, self.basis.size, self.request.derivatives
        if isinstance(domain, FiniteDomain):
            sites = FunctionalList.partials(domain.points, order)
            return sites, self.missing(sites)
        points, uneven = domain.probes(max(1024, 6 * size), 1000 + seed), self.kernel.uneven_part
        if uneven is not None:
            points = torch.cat([points, self._suspects(uneven, seed)])
        sites = FunctionalList.partials(points, order)
        missing = self.missing(sites)
        height, rows = missing.topk(min(len(missing), 128 + size // 16))
        peaks = sites[rows]
        even_step = (domain.upper - domain.lower) / (size + 1) ** (1 / domain.dim)
        step = even_step if uneven is None else self._spacing(peaks.points)
        steps = [shrink * step for shrink in np.geomspace(0.5, 0.03, 12 + 4 * min(domain.dim, 8))]
        points, height = _climb(
            lambda x: self.missing(peaks.moved(x)), peaks.points, height, steps, domain, seed
        )
        return sites + peaks.moved(points), torch.cat([missing, height])

    def _suspects(self, uneven: Covariance, seed: int) -> Tensor:
        """Where evenly spread probes miss the worst of an uneven kernel: at its roughest, and amid close centres."""
        domain, noise = self.domain, np.random.default_rng(seed)
        if uneven not in _scans or _scans[uneven][0] is not domain:
            _scans[uneven] = domain, *_scan(uneven, domain)
        _, peaks, on_peaks = _scans[uneven]
        # A centre on a peak serves the peak but not its surroundings, whose size is unknown. The gaps between
        # close centres are about as wide as their spacing.
        around = torch.cat([on_peaks, self.centers.repeat(max(4, 2048 // len(self.centers)), 1)])
        least = np.where(np.arange(len(around)) < len(on_peaks), 0.002, 0.1)[:, None]
        moves = around.new_tensor(least ** noise.random(least.shape) * noise.standard_normal(around.shape))
        near = domain.project(around + moves * self._spacing(around))
        return torch.cat([peaks, near[domain.contains(near)]])

    def _spacing(self, points: Tensor) -> Tensor:
        """About how far apart the centres lie around each point, along each axis: `(n, d)`."""
        lower, extent = self.domain.lower, self.domain.upper - self.domain.lower
        centers, scaled = (distinct(self.centers)[0] - lower) / extent, (points - lower) / extent
        return extent.new_tensor(nearest(centers.cpu().numpy(), scaled.cpu().numpy(), 3)[0][:, -1:]) * extent


def _climb(
    function: Callable[[Tensor], Tensor],
    points: Tensor,
    height: Tensor,
    steps: Sequence[Tensor],
    domain: Domain,
    seed: int,
) -> tuple[Tensor, Tensor]:
    """Each point tries a random move of each size in turn, and takes those that raise its value `height`."""
    noise = np.random.default_rng(seed)
    for step in steps:
        trial = domain.project(points + step * points.new_tensor(noise.standard_normal(points.shape)))
        reached = function(trial)
        better = (reached > height) & domain.contains(trial)
        points, height = torch.where(better[:, None], trial, points), torch.where(better, reached, height)
    return points, height


def _roughness(covariance: Covariance, points: Tensor, domain: Domain) -> Tensor:
    """The variance of a path's change over a short step from each point, `(n,)`; a batch's largest."""
    inward = torch.where(points < (domain.lower + domain.upper) / 2, 1e-3, -1e-3)
    change = increment_variances(covariance, points, points + inward * (domain.upper - domain.lower))
    return change.reshape(-1, len(points)).amax(0).nan_to_num()


def roughest(covariance: Covariance, points: Tensor, domain: Domain, count: int) -> Tensor:
    """The rows of at most `count` points: in each cell of a coarse grid, the one where paths vary the fastest.

    It costs three values of the kernel a point, where a missing variance costs the square of the basis's size.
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


def _scan(kernel: Covariance, domain: Domain) -> tuple[Tensor, Tensor]:
    """The roughest point of each part of the domain, and copies of the very roughest, more of those that stand out.

    They climb from the best points of a scan.
    """
    points = domain.probes(SCANNED.get(domain.dim, SCANNED_BEYOND))
    steps = [(domain.upper - domain.lower) / len(points) ** (1 / domain.dim) / 2] * 8
    peaks = points[roughest(kernel, points, domain, 1024)]
    height = _roughness(kernel, peaks, domain)
    peaks, height = _climb(lambda x: _roughness(kernel, x, domain), peaks, height, steps, domain, 0)
    top, rows = height.clamp(min=1e-30).sqrt().topk(min(16, len(height)))
    return peaks, peaks[rows].repeat_interleave((32 + 1024 * top / top.sum()).long(), 0)
