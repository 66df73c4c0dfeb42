"""The error of a sparse Newton basis, from whole columns of its covariance.

A column costs one adjoint and one draw, and so does a sum of columns. So sums of many show in which rows the error is
large: of all columns in a small job, and else of a sample that favours the centres which are far from determined. The
error is symmetric, so those rows are the columns to take next, and so on, as in rook pivoting.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import FiniteDomain
from torchrf.expansions import budget
from torchrf.expansions.accuracy import Truncation, increment_error, increment_variances, largest_missing
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.sparse.basis import SparseBasis, deviations_of
from torchrf.expansions.sparse.filling import missing_variances
from torchrf.operators import Functionals, functionals

# Up to this many centres every column is taken singly.
ALL_COLUMNS = 1024
# Of more, the sums hold at least this many columns, or else this many entries.
LEAST_SUMMED, SUMMED_ENTRIES = 240, 2**25
# The others in a sum can mask a column's peak. So it has at most this many, and fewer while all sums are this small.
SUMMED, SOLVED_ENTRIES = 12, 2**21
# A rough kernel's errors have narrower peaks, which take this many times the columns to find.
IF_ROUGH = 4
# The single columns of each turn.
COLUMNS = (32, 12, 6)
# Between the centres the error peaks on the diagonal, so the first columns are the worst of at least so many there.
DIAGONAL = 128
# The nodes of a Grid whose differences from their neighbours are checked.
NODES = 32


class KrigingError(Truncation):
    """The variance that is missing between the centres. It takes no adjoint, so the whole domain can be searched."""

    basis: SparseBasis

    def missing(self, sites: FunctionalList) -> Tensor:
        return missing_variances(self.basis.kriging, sites, self.scales)


class Measurement(NamedTuple):
    """An accuracy, and what it comes from.

    Attributes:
        screening: The error among the centres alone.
        points: Those where kriging misses the most variance, `(n, d)`.
        missing: What it misses there, `(n,)`.
    """

    accuracy: Accuracy
    screening: float
    points: Tensor
    missing: Tensor


def measure(basis: SparseBasis, request: Request) -> Measurement:
    """That of an unbatched basis."""
    kernel, centers, domain = basis.kriging.kernel, basis.kriging.centers, request.domain
    truncation, finite = KrigingError(basis, kernel, centers, request), isinstance(domain, FiniteDomain)
    scales, noise = truncation.scales.tolist(), np.random.default_rng(0)

    def at_centers(columns: Tensor) -> Tensor:
        """The error in columns `(k,)`, or in sums `(k, s)` of them."""
        columns = columns.reshape(len(columns), -1)
        units = centers.new_zeros(count, len(columns)).scatter_(0, columns.T, 1)
        errors, points = basis.factor.solve(basis.factor.rsolve(units)), centers[columns.T.flatten()]
        for rows in chunks(count, len(points), centers.device):
            errors[rows] -= kernel(centers[rows], points).unflatten(1, columns.T.shape).sum(1)
        return errors

    count = len(centers)
    exhaustive, first = count <= ALL_COLUMNS, torch.arange(count, device=centers.device)
    if not exhaustive:
        first = _peaks(at_centers, _telling(basis, request, noise), count)[1][: COLUMNS[0]].unique()
    error = screening = _largest(at_centers, first, count) / scales[0]
    worst, missing = centers[:0], centers.new_empty(0)
    if not finite or request.derivatives:
        sites, everywhere = truncation.search()
        missing, rows = everywhere.topk(min(len(everywhere), 1024))
        worst, kinds = sites.points[rows], sites.kinds[rows]
        error, exhaustive = max(error, largest_missing(missing)), False
        probes, screened = domain.probes(max(1024, count), seed=1), max(DIAGONAL, 2**21 // max(count, 4096))
        for kind, scale in enumerate(scales):
            own = worst[kinds == kind][: screened // 2]
            at = FunctionalList.partials(torch.cat([own, probes]), request.derivatives).parts[kind]
            chosen = np.union1d(np.arange(len(own)), noise.permutation(len(at))[: screened - len(own)])
            error = max(error, _between_centers(basis, at, first.new_tensor(chosen)) / scale)
    accuracy = Accuracy(error, exhaustive, _increments(basis, request, scales[0]))
    margin = 1 + 1e-6 if exhaustive else budget.PEAK_MARGIN
    return Measurement(accuracy.times(margin), screening, worst, missing)


def is_rough(request: Request) -> bool:
    """Whether the paths, or the derivatives that are asked for, have no derivative."""
    return request.smoothness - request.derivatives <= 1


def _telling(basis: SparseBasis, request: Request, noise: np.random.Generator) -> Tensor:
    """Rows of random centres, chosen in proportion to their standard deviations given their conditioning sets."""
    deviations = deviations_of(basis.factor)
    wanted = max(LEAST_SUMMED, SUMMED_ENTRIES // basis.size) * (IF_ROUGH if is_rough(request) else 1)
    # A centre that is all but determined has no error of its own.
    wanted = min(wanted, max(LEAST_SUMMED, int((deviations > 2 * request.tol * deviations.max()).sum())))
    chosen = (deviations / deviations.new_tensor(noise.exponential(size=basis.size))).topk(wanted).indices
    summed = min(SUMMED, math.ceil(wanted * basis.size / SOLVED_ENTRIES))
    chosen = chosen[torch.as_tensor(noise.permutation(wanted)[wanted % summed :], device=chosen.device)]
    return chosen.view(-1, summed)


def _between_centers(basis: SparseBasis, at: Functionals, offered: Tensor) -> float:
    def errors(columns: Tensor) -> Tensor:
        drawn = basis.kriging.apply(basis.factor.solve(basis.features(at[columns])), at)
        return drawn.mT - basis.kriging.kernel(at, at[columns])

    misfit = (basis.variance(at[offered]) - basis.kriging.kernel.diagonal(at[offered])).abs()
    return _largest(errors, offered[misfit.argsort(descending=True)[: COLUMNS[1]]], max(len(at), basis.size))


def _largest(errors: Callable[[Tensor], Tensor], columns: Tensor, height: int) -> float:
    """The largest entry that is found in a symmetric matrix, starting from these columns."""
    largest, seen = 0.0, columns
    for following in (*COLUMNS[1:], 0):
        found, rows = _peaks(errors, columns, height)
        largest = max(largest, found)
        columns = rows[~torch.isin(rows, seen)][:following].unique()
        if not len(columns):
            break
        seen = torch.cat([seen, columns])
    return largest


def _peaks(errors: Callable[[Tensor], Tensor], columns: Tensor, height: int) -> tuple[float, Tensor]:
    """The largest entry of these columns, and the row of each column's largest, the worst first."""
    parts = chunks(len(columns), height // 32, columns.device)
    peaks = [errors(columns[part]).abs_().max(0) for part in parts]
    heights, rows = (torch.cat(each) for each in zip(*peaks, strict=True))
    return float(heights.nan_to_num(torch.inf).max()), rows[heights.argsort(descending=True)]


def _increments(basis: SparseBasis, request: Request, variance: float) -> float:
    left, right = request.domain.neighbors(max(NODES, 2**19 // basis.size))
    kriging, worst = basis.kriging, 0.0
    for rows in chunks(len(left), basis.size // 16, left.device) if len(left) else ():
        first, second = kriging.weights(functionals(torch.cat([left[rows], right[rows]]))).chunk(2, -1)
        wanted = increment_variances(kriging.kernel, left[rows], right[rows])
        missed = wanted - basis.factor.rsolve(first - second).square().sum(0)
        worst = max(worst, increment_error(missed, wanted, request.smallest_increment * variance))
    return worst
