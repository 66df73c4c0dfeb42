"""A sparse Cholesky factor in tiles: block Vecchia.

A tile's values are v_T = B v_N + L z_T, where N is its conditioning set, B the regression on it, and L Lᵀ the
covariance that is left. Together these give v = G⁻¹z for a sparse G with GᵀG ≈ A⁻¹. B and L come from one Cholesky
factor of the joint block of N and T. The pattern is made in `tiles.py`.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import eager, full_precision, readable
from torchrf._core.memory import chunks
from torchrf.io import stored
from torchrf.linalg.tiles import Stage

# Maps indices `(tiles, W)` to new tensors with those blocks of A, `(*batch, tiles, W, W)`.
Blocks = Callable[[Tensor], Tensor]


def block_cholesky(blocks: Tensor, present: Tensor, jitter: float) -> Tensor:
    """The factors of blocks `(..., tiles, W, W)`, which it may overwrite, with a share `jitter` on their diagonals.

    Rows that are not `present`, `(tiles, W)`, become those of the identity.
    """
    checked = readable(blocks)
    if not checked or blocks.requires_grad:
        blocks = blocks * (present[:, None] & present[:, :, None])
    elif not present.all():
        blocks.mul_(present[:, None]).mul_(present[:, :, None])
    variances = blocks.diagonal(dim1=-2, dim2=-1)
    limits = torch.finfo(blocks.dtype)
    # A variance that vanishes, as at an anchor, is left with the rounding errors of the others.
    scale = variances + 1e-4 * variances.detach().abs().amax(-1, keepdim=True) + limits.tiny**0.5
    share = max(jitter, blocks.shape[-1] * limits.eps)
    variances.add_(torch.where(present, share * scale, 1))
    # LAPACK's layout is the transposed one, which spares it a slow copy.
    factor, failed = torch.linalg.cholesky_ex(blocks.mT)
    while checked and failed.any():
        if share > limits.eps**0.4:
            raise ValueError(
                "the kernel is not positive definite at these points: the matrix of some neighbours has no "
                "Cholesky factor. Use a kernel that is valid in this dimension and at these distances"
            )
        share *= 100
        blocks = blocks + torch.diag_embed(share * scale * (failed > 0)[..., None])
        factor, failed = torch.linalg.cholesky_ex(blocks)
    return factor if checked else _marked(factor, failed)


def _marked(factor: Tensor, failed: Tensor) -> Tensor:
    """Traced code cannot raise, and a wrong draw must not pass for a right one."""
    return factor * torch.where(failed > 0, torch.nan, 1.0)[..., None, None]


@full_precision
def regress(blocks: Blocks, stage: Stage, jitter: float) -> Tensor:
    """B beside L for the tiles of a stage, `(*batch, tiles, T, N + T)`."""
    index, size = stage.index, stage.given.shape[1]
    factor = block_cholesky(blocks(index.clamp(min=0)), index >= 0, jitter)
    cross, root = factor[..., size:, :size], factor[..., size:, size:]
    weights = torch.linalg.solve_triangular(factor[..., :size, :size], cross, upper=False, left=False)
    return torch.cat([weights, root], -1)


def pieces(stage: Stage, members: int = 1) -> Iterator[Stage]:
    """A stage in runs of tiles whose blocks fit the cache, for a batch of so many matrices."""
    width = stage.own.shape[1] + stage.given.shape[1]
    for rows in chunks(len(stage.own), members * width**2, stage.own.device):
        yield Stage(stage.own[rows], stage.given[rows])


@stored("linalg/tiled_factor", objects="stages", tensors="weights")
class TiledFactor:
    """G, with GᵀG ≈ A⁻¹. Vectors are columns `(..., n, k)`, and G's rows are numbered like its columns.

    Args:
        stages: The pattern, from coarse to fine. Each of the n variables is in one tile.
        weights: What `regress` gives for each stage.
    """

    def __init__(self, stages: list[Stage], weights: list[Tensor]) -> None:
        self.stages, self.weights = stages, weights

    def deviations(self) -> list[Tensor]:
        """For each stage, the standard deviations given the conditioning sets, `(*batch, tiles, T)`; 1 if absent."""
        return [rows.diagonal(rows.shape[-1] - rows.shape[-2], -2, -1) for rows in self.weights]

    def solve(self, noise: Tensor) -> Tensor:
        """G⁻¹z: a draw, if z is white."""
        values = self._padded(noise)
        for index, own, rows in self._steps(values):
            values[..., own, :] = (rows @ _gathered(values, index)).flatten(-3, -2)
        return values[..., :-1, :]

    def rsolve(self, vectors: Tensor) -> Tensor:
        """G⁻ᵀv."""
        sums = self._padded(vectors)
        for index, own, rows in self._steps(sums, backward=True):
            shares = rows.mT @ _gathered(sums, own.view(len(index), -1))
            sums.index_fill_(-2, own, 0).index_add_(-2, index.flatten(), shares.flatten(-3, -2))
        return sums[..., :-1, :]

    def _padded(self, vectors: Tensor) -> Tensor:
        """A copy with the factor's batch axes, and a last row of zeros for the absent points."""
        first = self.weights[0]
        batch = broadcast_shapes(vectors.shape[:-2], first.shape[:-3])
        # Taken from the weights, the row also has the axis that `vmap` may hide in them.
        zeros = torch.zeros_like(first[..., 0, :1, :1]).expand(*batch, 1, vectors.shape[-1])
        return torch.cat([vectors.to(first.dtype).expand(*batch, -1, -1), zeros], -2)

    def _steps(self, padded: Tensor, backward: bool = False) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Runs of tiles whose part of these vectors fits the cache: all their indices, their own, and B beside L."""
        count, pairs = padded.shape[-2], list(zip(self.stages, self.weights, strict=True))
        # A backward pass copies the whole vector for each step.
        tracked = (torch.is_grad_enabled() and padded.requires_grad) or self.weights[0].requires_grad
        columns = 0 if tracked else padded.numel() // count
        for stage, weights in pairs[::-1] if backward else pairs:
            index = stage.index % count
            for rows in chunks(len(index), columns * index.shape[1], index.device):
                yield index[rows], index[rows, -weights.shape[-2] :].flatten(), weights[..., rows, :, :]


def _gathered(values: Tensor, index: Tensor) -> Tensor:
    if not eager():
        # Under `vmap` the backward pass of `index_select` needs the values, which later steps overwrite.
        return values[..., index, :]
    return values.index_select(-2, index.flatten()).unflatten(-2, index.shape)
