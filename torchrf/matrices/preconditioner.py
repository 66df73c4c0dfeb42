"""The tiled sparse factor of a kernel matrix, as a preconditioner."""

from torch import Tensor

from torchrf._core.recompute import recomputed
from torchrf.linalg.tiled_factor import pieces
from torchrf.linalg.tiled_preconditioner import TiledPreconditioner, whitening_rows
from torchrf.linalg.tiles import Stage
from torchrf.matrices.kernel_matrix import KernelMatrix, tile_blocks


def tiled_preconditioner(
    matrix: KernelMatrix, stages: list[Stage], less: tuple[Tensor, Tensor] | None = None
) -> TiledPreconditioner:
    """G with G A Gᵀ ≈ I, for a symmetric matrix with a diagonal term, `less` left rightᵀ, each `(*batch, n, r)`."""
    runs = [piece for stage in stages for piece in pieces(stage, matrix.tiles.batch_shape.numel())]
    # The blocks are many times the size of the factor, so a large one keeps none for the backward pass.
    large = len(runs) > 8 and matrix.tiles.learnable()
    rows = [recomputed(_rows, matrix, run, less) if large else _rows(matrix, run, less) for run in runs]
    return TiledPreconditioner(runs, rows, len(matrix.rows))


def _rows(matrix: KernelMatrix, stage: Stage, less: tuple[Tensor, Tensor] | None) -> Tensor:
    index = stage.index.clamp(min=0)
    blocks = tile_blocks(matrix.covariance, matrix.rows, index)
    assert matrix.diagonal is not None
    blocks = blocks.diagonal_scatter(blocks.diagonal(0, -2, -1) + matrix.diagonal[..., index], 0, -2, -1)
    if less is not None:
        blocks = blocks - less[0][..., index, :] @ less[1][..., index, :].mT
    return whitening_rows(blocks, stage)
