"""The discrete choices behind a system: which rows repeat others, and which pin the drift."""

from dataclasses import dataclass

import scipy.linalg
import torch
from torch import Tensor

from torchrf._core.checks import require_finite
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import Rows, Selection
from torchrf.io import stored


@stored("conditioning/problem", objects="covariance observations=rows", tensors="noise design")
@dataclass
class Problem:
    """All that the matrix of a system depends on, in float64: `noise` is `(n,)` and `design` `(n, p)`."""

    covariance: Covariance
    rows: Rows
    noise: Tensor
    design: Tensor


@stored("conditioning/partition", objects="anchors free", tensors="first position")
class Layout:
    """Splits the rows into `anchors`, one per drift function, `free` ones, and noise-free repeats.

    Attributes:
        first: For each row, the first noise-free row that is the same functional, else itself.
        position: For each row, its place in (free, anchors), or one past the end for a repeat.
    """

    def __init__(self, problem: Problem, resolution: float) -> None:
        rows = problem.rows
        self.first = rows.first_equal(problem.noise == 0)
        index = torch.arange(len(rows), device=self.first.device)
        used = self.first == index
        anchors = index[used][_choose_anchors(problem.design[used], _trust(problem)[used], resolution)]
        free = index[used.index_fill(0, anchors, False)]
        self.anchors, self.free = Selection(anchors, rows.sizes), Selection(free, rows.sizes)
        order = torch.cat([free, anchors])
        self.position = torch.full_like(index, len(order)).index_copy(0, order, index[: len(order)])


def _trust(problem: Problem) -> Tensor:
    """A weight for each row that keeps very noisy data from becoming anchors, which all rows lean on."""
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
            "distinct rows. Add points, or use a smaller drift"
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
