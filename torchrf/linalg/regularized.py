"""A user's covariance matrix, made ready for a Krylov method."""

from typing import Any

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import require_finite
from torchrf._core.devices import precise_dtype
from torchrf._core.memory import chunks
from torchrf.errors import ToleranceError
from torchrf.linalg.inverse_cholesky import InverseCholesky
from torchrf.linalg.matvec import Matvec, as_matvec, dot, largest, ratio
from torchrf.linalg.preconditioned import Sampler
from torchrf.linalg.recurrence import random_columns
from torchrf.linalg.roots import InverseRoot
from torchrf.linalg.solve import Solution


class Regularized:
    """A + δ I with its preconditioner G. With w ~ N(0, (A + δ I)⁻¹), A w misses A by at most δ."""

    def __init__(
        self,
        matrix: Any,
        columns: Tensor,
        share: float,
        neighbors: int,
        factor: InverseCholesky | None,
        memory_limit: float,
    ) -> None:
        if factor is not None and not (
            isinstance(factor, InverseCholesky) and len(factor.table) == columns.shape[-2]
        ):
            raise TypeError("preconditioner must be the result of vecchia() for this matrix")
        size = columns.shape[-2]
        self.matvec, columns = as_matvec(matrix, columns.new_ones(size, 1), "covariance")
        self.dtype, self.factor, self.skew = columns.dtype, factor, 0.0
        trial = self.matvec(columns)
        self.batch_shape, self.learnable = trial.shape[:-2], trial.requires_grad
        if factor:
            self.jitter = columns.new_zeros(1, 1)
        elif neighbors and 32 * size * trial.numel() <= memory_limit:
            self._form(matrix, columns, share, neighbors)
        elif hasattr(matrix, "diagonal"):
            self.jitter = _jitter(matrix.diagonal(dim1=-2, dim2=-1), share)
        else:
            # Half of an estimate of the mean variance is safely below the largest.
            probes = random_columns(columns, 16)
            self.jitter = _jitter((probes * self.matvec(probes)).mean((-2, -1))[..., None] / 2, share)

    def _form(self, matrix: Any, like: Tensor, share: float, neighbors: int) -> None:
        if hasattr(matrix, "to_dense"):
            array = matrix.to_dense()
        else:
            array = matrix(torch.eye(like.shape[-2], dtype=like.dtype, device=like.device))
        require_finite(array, "covariance")
        self.dtype = precise_dtype(like.device)
        array = array.to(self.dtype)
        self.jitter = _jitter(array.diagonal(dim1=-2, dim2=-1), share)
        # A posterior in float32 is symmetric only to its rounding, which the iteration would amplify.
        symmetric = (array + array.mT).div_(2)
        skew = largest((symmetric.detach() - array.detach()).abs_().div_(self.jitter.detach()))
        if skew > 1:
            raise ToleranceError(
                f"covariance is not symmetric: it is off by {skew * share:.2g} of its largest variance; "
                "if that is rounding, use float64 or raise tol"
            )
        array, self.matvec, self.skew = symmetric, symmetric.matmul, skew * share
        self.factor = InverseCholesky(
            lambda i, j: array[..., i, j] + self.jitter[..., 0] * (i == j),
            _most_correlated(array.detach(), neighbors),
        )

    def padded(self, vectors: Tensor) -> Tensor:
        return self.matvec(vectors) + self.jitter * vectors

    def draw(self, root: InverseRoot, z: Tensor, directions: Tensor | None = None) -> Solution:
        """A w, for the weights that `Sampler` makes of z."""

        def checked_root(matvec: Matvec, columns: Tensor) -> Solution:
            solution = root(matvec, columns, self.learnable)
            _check_energy(matvec, solution.value, columns, root.tol)
            return solution

        z = z.to(self.dtype).expand(*broadcast_shapes(z.shape[:-2], self.batch_shape), -1, -1)
        weights, error, iterations = Sampler(self.padded, self.factor, checked_root, directions).weights(z)
        return Solution(self.matvec(weights), error + self.skew, iterations)


def _jitter(variances: Tensor, share: float) -> Tensor:
    top = variances.amax(-1)[..., None, None]
    return share * torch.where(top > 0, top, torch.finfo(top.dtype).tiny ** 0.25)


@torch.no_grad()
def _check_energy(matvec: Matvec, x: Tensor, z: Tensor, tol: float) -> None:
    """For x = A^(-1/2) z, xᵀA x must equal zᵀz. The recurrences cannot see coarse products, or an asymmetric A."""
    wanted = dot(z, z)
    error = largest(ratio((dot(x, matvec(x)) - wanted).abs(), wanted, wanted > 0))
    if not error <= tol:
        raise ToleranceError(
            f"the draws have an error of {error:.2g}, short of tol; the covariance is not symmetric, or its "
            "products round too coarsely: use float64, or raise tol"
        )


def _most_correlated(matrix: Tensor, count: int) -> Tensor:
    """The neighbour table of a matrix without points: a fixed random order, and nearness by correlation."""
    size = matrix.shape[-1]
    members = matrix.reshape(-1, size, size)
    scale = members.diagonal(dim1=-2, dim2=-1).clamp_min(torch.finfo(matrix.dtype).tiny).rsqrt()
    rank = random_columns(matrix, 1).reshape(-1, size)[0].argsort().argsort()
    tables = []
    for rows in chunks(size, size * len(members), matrix.device):
        strength = (members[:, rows] * scale[:, rows, None] * scale[:, None]).abs_().mean(0)
        best, index = strength.masked_fill_(rank >= rank[rows, None], -1).topk(min(count, size - 1))
        tables.append(index.masked_fill_(best < 0, -1))
    return torch.cat(tables)
