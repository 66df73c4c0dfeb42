"""Vecchia's sparse inverse Cholesky factor, as a preconditioner."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torchrf._core.batches import broadcast_shapes
from torchrf._core.caching import cached
from torchrf._core.checks import as_count, as_points
from torchrf._core.execution import concrete, full_precision
from torchrf._core.memory import chunks
from torchrf._core.recompute import recomputed
from torchrf.io import stored
from torchrf.linalg.neighbors import neighbor_table
from torchrf.linalg.recurrence import not_positive_definite

Entries = Callable[[Tensor, Tensor], Tensor]


@stored("linalg/inverse_cholesky", tensors="table weights _columns", caches="_transposed_cache")
class InverseCholesky:
    """A sparse matrix G, triangular in some order, with G A Gᵀ ≈ I. Calling it applies GᵀG ≈ A⁻¹.

    Row i of G regresses variable i on a few earlier neighbours and scales the residual to unit variance.

    Args:
        entries: Maps two index tensors `(p,)` to those entries of A, `(*batch, p)`.
        table: `(n, m)` indices of each variable's earlier neighbours, -1 for none.

    Examples:
        >>> matrix = torch.tensor([[4.0, 2.0], [2.0, 2.0]])
        >>> factor = InverseCholesky(lambda i, j: matrix[i, j], torch.tensor([[-1], [0]]))
        >>> torch.allclose(factor(matrix), torch.eye(2), atol=1e-4)
        True
    """

    @full_precision
    def __init__(self, entries: Entries, table: Tensor) -> None:
        own = torch.arange(len(table), device=table.device)
        self.table = table
        self.weights = regressions(entries, own, table)
        self._columns = torch.cat([table.clamp_min(0), own[:, None]], 1)
        self._transposed_cache: tuple[Tensor, Tensor, Tensor] | None = None

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.rmatmul(self.matmul(vectors))

    def logdet(self) -> Tensor:
        """The log-determinant of (GᵀG)⁻¹, `(*batch,)`, which bounds that of A from above."""
        return -2 * self.weights[..., -1].log().sum(-1)

    def to_dense(self) -> Tensor:
        """G as `(*batch, n, n)`."""
        zeros = self.weights.new_zeros(*self.weights.shape[:-1], len(self.table))
        return zeros.scatter_add(-1, self._columns.expand_as(self.weights), self.weights)

    def matmul(self, vectors: Tensor) -> Tensor:
        """G v, for `(..., n, k)`."""
        if not concrete(vectors) or not vectors.numel():
            return (self.weights[..., None] * vectors[..., self._columns, :]).sum(-2)
        count, width = self._columns.shape
        starts = torch.arange(count, device=vectors.device) * width
        return _sparse_product(self._columns.flatten(), starts, self.weights.flatten(-2), vectors)

    def rmatmul(self, vectors: Tensor) -> Tensor:
        """Gᵀ v, for `(..., n, k)`."""
        if not concrete(vectors) or not vectors.numel():
            terms = self.weights[..., None] * vectors[..., None, :]
            total = torch.zeros_like(terms[..., 0, :])
            return total.index_add(-2, self._columns.flatten(), terms.flatten(-3, -2))
        rows, starts, order = cached(self, "_transposed_cache", self._transposed)
        return _sparse_product(rows, starts, self.weights.flatten(-2).index_select(-1, order), vectors)

    def _transposed(self) -> tuple[Tensor, Tensor, Tensor]:
        columns, order = self._columns.flatten().sort()
        starts = torch.searchsorted(columns, torch.arange(len(self.table), device=columns.device))
        return order // self._columns.shape[1], starts, order


@stored("linalg/dense_inverse_cholesky", tensors="factor")
class DenseInverseCholesky:
    """The exact G = L⁻¹, for a matrix that is small and too smooth for neighbours to screen."""

    def __init__(self, matrix: Tensor) -> None:
        self.factor, failed = torch.linalg.cholesky_ex(matrix)
        if concrete(failed) and failed.any():
            raise not_positive_definite()

    def matmul(self, vectors: Tensor) -> Tensor:
        """G v."""
        return torch.linalg.solve_triangular(self.factor, vectors, upper=False)

    def rmatmul(self, vectors: Tensor) -> Tensor:
        """Gᵀ v."""
        return torch.linalg.solve_triangular(self.factor.mT, vectors, upper=True)


def vecchia(entries: Entries, points: Any, neighbors: int = 30) -> InverseCholesky:
    """The sparse inverse Cholesky factor of a kernel matrix, in O(n m³) time and O(n m) memory.

    The points are ordered from coarse to fine, and each is conditioned on its m nearest predecessors.
    The factor keeps the order in which the points were given.

    Args:
        entries: Maps two index tensors `(p,)` to those entries of the matrix, `(*batch, p)`, noise included.
        points: `(n, d)`, scaled so that near means correlated.
        neighbors: m.

    Examples:
        >>> x = torch.rand(200, 1, dtype=torch.float64)
        >>> matrix = torch.exp(-(x - x.T).abs())
        >>> factor = vecchia(lambda i, j: matrix[i, j], x)
        >>> whitened = factor.matmul(factor.matmul(matrix).T)
        >>> bool(torch.linalg.cond(whitened) < 1.5)
        True
    """
    points = as_points(points, "points")
    table = neighbor_table(points.detach().cpu().double().numpy(), as_count(neighbors, "neighbors", 0))
    return InverseCholesky(entries, torch.as_tensor(table, device=points.device))


def regressions(entries: Entries, targets: Tensor, table: Tensor) -> Tensor:
    """Rows `(*batch, len(targets), m + 1)` of the factor: weights of the neighbours, then of the target.

    The last is 1/√(the target's variance given its neighbours).
    """
    width = table.shape[1] + 1
    sample = entries(targets[:1], targets[:1])
    parts = list(chunks(len(table), width**2 * math.prod(sample.shape[:-1]), table.device))
    if sample.requires_grad and len(parts) > 4:
        rows = [recomputed(_regress, entries, targets[p], table[p]) for p in parts]
    else:
        rows = [_regress(entries, targets[p], table[p]) for p in parts]
    return torch.cat(rows, -2)


def _regress(entries: Entries, targets: Tensor, table: Tensor) -> Tensor:
    # The neighbourhoods run along the last axis, so that each gather below copies whole rows.
    index = torch.cat([table.T, targets[None]])
    width, count = index.shape
    left, right = torch.tril_indices(width, width, device=index.device)
    present, index = index >= 0, index.clamp_min(0)
    packed = entries(index.index_select(0, left).flatten(), index.index_select(0, right).flatten())
    packed = packed.unflatten(-1, (len(left), count))
    # A trace of jitter lets nearly singular neighbourhoods factor; it only weakens the preconditioner.
    on_diagonal = (left == right).to(packed.dtype)[:, None]
    packed = packed * (1 + 4 * width * torch.finfo(packed.dtype).eps * on_diagonal)
    if not (concrete(present) and present.all()):
        packed = torch.where(present[left] & present[right], packed, on_diagonal)
    steps = torch.arange(width, device=index.device)
    high, low = torch.maximum(steps[:, None], steps), torch.minimum(steps[:, None], steps)
    blocks = (
        packed.index_select(-2, (high * (high + 1) // 2 + low).flatten()).mT.unflatten(-1, (width, width)).mT
    )
    factor, failed = torch.linalg.cholesky_ex(blocks)
    if concrete(failed) and failed.any():
        variances = blocks.diagonal(dim1=-2, dim2=-1)
        alone = torch.diag_embed(torch.where(variances > 0, variances, 1))
        factor = torch.linalg.cholesky_ex(torch.where(failed[..., None, None] > 0, alone, blocks))[0]
    last = (steps == width - 1).to(factor.dtype)[:, None].expand(*factor.shape[:-1], 1)
    return torch.linalg.solve_triangular(factor.mT, last, upper=True)[..., 0]


def _sparse_product(columns: Tensor, starts: Tensor, weights: Tensor, vectors: Tensor) -> Tensor:
    """Compressed rows times `(..., n, k)`, a batch being one block-diagonal matrix."""
    batch = broadcast_shapes(weights.shape[:-1], vectors.shape[:-2])
    count, width = vectors.shape[-2:]
    if batch:
        member = torch.arange(math.prod(batch), device=vectors.device)[:, None]
        columns, starts = (columns + member * count).flatten(), (starts + member * len(columns)).flatten()
    flat = vectors.expand(*batch, count, width).reshape(-1, width).contiguous()
    weights = weights.expand(*batch, -1).flatten().to(vectors.dtype)
    return embedding_bag(columns, flat, starts, mode="sum", per_sample_weights=weights).view(
        *batch, count, width
    )
