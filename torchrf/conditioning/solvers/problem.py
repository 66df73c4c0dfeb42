"""The discrete choices behind a system: which observations repeat others, and which pin the drift."""

from dataclasses import dataclass

import scipy.linalg
import torch
from torch import Tensor

from torchrf._core.checks import require_finite
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.covariance.pairs import total
from torchrf.io import stored
from torchrf.operators import Functionals


@stored("conditioning/problem", objects="covariance observations=observed", tensors="noise design")
@dataclass
class Problem:
    """All that the matrix of a system depends on, in float64: `noise` is `(n,)` and `design` `(n, p)`."""

    covariance: Covariance
    observed: FunctionalList
    noise: Tensor
    design: Tensor


@stored("conditioning/partition", tensors="first position anchors free anchors_by_part free_by_part")
class Partition:
    """Splits the observations into `anchors`, one per drift function, `free` ones, and noise-free repeats.

    Attributes:
        first: For each observation, the first noise-free observation that is the same functional, else itself.
        position: For each observation, its place in (free, anchors), or one past the end for a repeat.
    """

    def __init__(self, problem: Problem, resolution: float) -> None:
        observed = problem.observed
        self.first = first_equal(observed, problem.noise == 0)
        index = torch.arange(len(observed), device=self.first.device)
        used = self.first == index
        anchors = index[used][_choose_anchors(problem.design[used], _trust(problem)[used], resolution)]
        free = index[used.index_fill(0, anchors, False)]
        self.anchors, self.free = anchors, free
        self.anchors_by_part, self.free_by_part = observed.by_part(anchors), observed.by_part(free)
        order = torch.cat([free, anchors])
        self.position = torch.full_like(index, len(order)).index_copy(0, order, index[: len(order)])


def first_equal(observed: FunctionalList, among: Tensor) -> Tensor:
    """For each observation, the first one that is the same functional. Only those marked in `among` are compared."""
    first = torch.arange(len(observed), device=among.device)
    index = first[among]
    if len(index) < 2:
        return first
    site = distinct(observed.points[index])[1]
    if int(site.max()) + 1 == len(index):
        return first
    marks = _fingerprints(observed)[:, index]
    # Each round settles one kind of functional at every shared point.
    while len(index):
        position = torch.arange(len(index), device=index.device)
        leader = position.new_full((int(site.max()) + 1,), len(index))
        leader = leader.scatter_reduce(0, site, position, "amin")[site]
        equal = (marks - marks[:, leader]).abs().amax(0) <= 1e-14 * marks.abs().amax(0)
        first[index[equal]] = index[leader[equal]]
        index, site, marks = index[~equal], site[~equal], marks[:, ~equal]
    return first


def _fingerprints(observed: FunctionalList) -> Tensor:
    """The observations applied to a few Fourier modes, `(4, n)`: equal only for equal functionals."""
    locations = observed.locations()
    center, reach = locations.mean(0), float((locations.amax(0) - locations.amin(0)).max()) or 1.0
    steps = torch.arange(1, 4 * locations.shape[1] + 1, dtype=locations.dtype, device=locations.device)
    frequencies = steps.square().sin().reshape(4, -1) / reach

    def of(output: int, part: Functionals) -> Tensor:
        return part.apply_to(lambda points: (frequencies @ (points - center).mT + (0.7 + output)).sin())

    def marks(part: Functionals) -> Tensor:
        return total([of(*share) for share in part.by_output().items()]) if part.has_outputs else of(0, part)

    return observed.map(marks)


def _trust(problem: Problem) -> Tensor:
    """A weight for each observation that keeps very noisy data from becoming anchors, which all others lean on."""
    noise = problem.noise
    if not problem.design.shape[1] or not bool(noise.any()):
        return torch.ones_like(noise)
    typical = noise[noise > 0].median()
    return (1 + noise / typical).rsqrt()


def _choose_anchors(design: Tensor, trust: Tensor, resolution: float) -> Tensor:
    count, size = design.shape
    if size == 0:
        return torch.zeros(0, dtype=torch.long, device=design.device)
    require_finite(design, "drift")
    if count < size:
        raise ValueError(
            f"too few data to determine the drift: it has {size} coefficients, and there are {count} "
            "distinct observations. Add points, or use a smaller drift"
        )
    tiny = torch.finfo(design.dtype).tiny
    balanced = design / design.norm(dim=0).clamp_min(tiny)
    basis, singular, _ = torch.linalg.svd(balanced, full_matrices=False)
    rank = int((singular > resolution * singular[0]).sum())
    if rank < size:
        raise ValueError(
            f"the data cannot determine the drift: its {size} functions have rank {rank} on them. "
            "The points may be collinear or coplanar, the data all derivatives, or the drift's columns "
            "dependent. Add values at points in general position, or use a smaller drift"
        )
    _, pivots = scipy.linalg.qr((basis * trust[:, None]).mT.cpu().numpy(), mode="r", pivoting=True)
    return torch.as_tensor(pivots[:size], dtype=torch.long, device=design.device).sort().values
