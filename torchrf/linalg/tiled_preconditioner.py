"""The sparse factor of `tiled_factor.py`, in the form that suits a preconditioner.

A preconditioner is multiplied by and never solved with. So G's own rows are stored, which makes a product twice as
fast, and its tiles need no colours: each is conditioned on the coarser levels and on the tiles before it in its own,
and a level is one search. A conditioning set merges the nearest few of each point of the tile with ever fewer points
of ever coarser prefixes, as in `tiles.py`. The constants set only the number of iterations; they were tuned on rough,
smooth and non-stationary kernels in 1 to 8 dimensions, on even and clustered points, with and without noise.
"""

import numpy as np
import torch
from torch import Tensor

from torchrf._core.execution import full_precision
from torchrf.io import stored
from torchrf.linalg.neighbors import nearest
from torchrf.linalg.recurrence import not_positive_definite
from torchrf.linalg.tiled_factor import block_cholesky
from torchrf.linalg.tiles import COARSER, Ordered, Stage, first_distinct, middles

# A conditioning set is this many times its tile, and a level ends at this many times its start. Few, full levels
# have compact tiles, whose points share their neighbours.
SET_PER_TILE, GROWTH = 3, 8


@stored("linalg/tiled_preconditioner", tensors="rows own columns positions")
class TiledPreconditioner:
    """G, with G A Gᵀ ≈ I. Vectors are columns `(..., n, k)`. Calling it applies GᵀG ≈ A⁻¹.

    Args:
        stages: The pattern. Each of the n variables is in one tile.
        rows: What `whitening_rows` gives for each stage.
        count: n.
    """

    def __init__(self, stages: list[Stage], rows: list[Tensor], count: int) -> None:
        own = torch.cat([stage.own.flatten() for stage in stages])
        self.rows, self.own = rows, own.clamp(min=0)
        self.columns = torch.cat([stage.index.flatten() for stage in stages]).clamp(min=0)
        self.positions = own.argsort()[len(own) - count :]

    def __call__(self, vectors: Tensor) -> Tensor:
        return self.rmatmul(self.matmul(vectors))

    def matmul(self, vectors: Tensor) -> Tensor:
        """G v."""
        white = _by_tiles([rows.mT for rows in self.rows], vectors.index_select(-2, self.columns))
        return white.index_select(-2, self.positions)

    def rmatmul(self, vectors: Tensor) -> Tensor:
        """Gᵀ v."""
        shares = _by_tiles(self.rows, vectors.index_select(-2, self.own))
        return torch.zeros_like(shares[..., : len(self.positions), :]).index_add(-2, self.columns, shares)

    def to_dense(self) -> Tensor:
        """G as `(*batch, n, n)`."""
        columns, parts = self.columns.split([rows.shape[-3] * rows.shape[-1] for rows in self.rows]), []
        for rows, index in zip(self.rows, columns, strict=True):
            zeros = rows.new_zeros(*rows.shape[:-1], len(self.positions))
            parts.append(zeros.scatter_add(-1, index.view(rows.shape[-3], 1, -1).expand_as(rows), rows))
        return torch.cat([part.flatten(-3, -2) for part in parts], -2).index_select(-2, self.positions)


def _by_tiles(matrices: list[Tensor], vectors: Tensor) -> Tensor:
    """Each tile's transposed matrix times its run of `vectors`. BLAS is faster with the vectors on the left."""
    runs = vectors.split([each.shape[-3] * each.shape[-2] for each in matrices], -2)
    products = [
        (run.unflatten(-2, each.shape[-3:-1]).mT @ each).mT.flatten(-3, -2)
        for run, each in zip(runs, matrices, strict=True)
    ]
    return torch.cat(products, -2)


@full_precision
def whitening_rows(blocks: Tensor, stage: Stage) -> Tensor:
    """G's rows `(*batch, tiles, T, N + T)`, from the blocks of A at a stage, which it may overwrite."""
    present, size = stage.index >= 0, stage.given.shape[1]
    try:
        factor = block_cholesky(blocks, present, 0.0)
    except ValueError:
        raise not_positive_definite() from None
    last = torch.nn.functional.pad(present[:, size:].to(factor.dtype).diag_embed(), (size, 0))
    return torch.linalg.solve_triangular(factor, last, upper=False, left=False)


def preconditioner_stages(
    places: np.ndarray, order: np.ndarray, neighbors: int, device: torch.device
) -> list[Stage]:
    """Tiles with up to so many neighbours, after a dense first one. `order` lists the places from coarse to fine."""
    places, numbers, stop = places[order], np.append(order, -1), len(order)
    tables = []
    while stop > max(3 * neighbors, 1):
        start = max(stop // GROWTH, neighbors, 1)
        size = neighbors / SET_PER_TILE if neighbors >= 4 * SET_PER_TILE else 1
        tiles = Ordered(places, places.shape[1]).tiles(start, stop, size)
        tables.append((tiles, _conditioning_sets(places[:stop], start, tiles, neighbors)))
        stop = start
    tables.append((np.arange(stop)[None], np.empty((1, 0), dtype=np.int64)))
    return [Stage(*(torch.as_tensor(numbers[each], device=device) for each in pair)) for pair in tables[::-1]]


def _conditioning_sets(places: np.ndarray, start: int, tiles: np.ndarray, size: int) -> np.ndarray:
    """For tiles of the places from `start` on, the most useful of the points before each."""
    if not size:
        return tiles[:, :0]
    own, centers = np.where(tiles < 0, tiles[:, :1], tiles), middles(places, tiles)
    beside = nearest(places, places[own.ravel()], 4 * SET_PER_TILE)[1]
    beside = beside.reshape(*own.shape, -1).transpose(0, 2, 1).reshape(len(own), -1)
    near = np.hstack([beside, nearest(places, centers, 2 * size)[1]])
    turn, turns = np.full(len(places), -1), np.arange(len(own))[:, None]
    turn[own] = turns
    tables = [first_distinct(np.where(turn[near] < turns, near, -1), size)]
    ranks: list[np.ndarray] = [np.arange(tables[0].shape[1]) / COARSER]
    prefix, weight = start, 1.0
    while prefix >= min(16, start) and weight <= size:
        tables.append(nearest(places[:prefix], centers, int(size / weight))[1])
        ranks.append(weight * (np.arange(tables[-1].shape[1]) + 1))
        prefix, weight = prefix // 4, weight * COARSER
    return first_distinct(np.hstack(tables)[:, np.argsort(np.concatenate(ranks), kind="stable")], size)
