"""Products with kernel matrices that need not fit in memory: by tiles, and by FFT on grids."""

import math

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.execution import concrete
from torchrf._core.memory import chunks
from torchrf._core.recompute import checkpointed
from torchrf.covariance import Covariance
from torchrf.io import stored
from torchrf.operators import Functionals

# Past this many entries, the backward pass evaluates the kernel again rather than keeping its graph.
GRAPH_LIMIT = 2**22
# Tiles have this side times a power of two. Visiting one costs about as much as this many of its entries.
SMALLEST_TILE, _TILE_OVERHEAD = 45, 10_000


def learnable(kernel: Covariance, sites: Functionals) -> bool:
    """Whether the kernel's values carry a gradient just now."""
    return torch.is_grad_enabled() and kernel(sites[:1], sites[:1]).requires_grad


@stored(
    "matrix/tiled",
    objects="kernel rows columns",
    numbers="storage symmetric",
    caches="layout_cache tiles_cache free_cache",
)
class TiledProduct:
    """v ↦ K(rows, columns) v, tile by tile. Tiles are kept until they fill `storage` bytes.

    Without `columns` the matrix is symmetric and only its lower tiles are evaluated. Tiles beyond a compact
    support are skipped, which makes the product sparse if near points are listed together.
    """

    def __init__(
        self, kernel: Covariance, rows: Functionals, columns: Functionals | None, storage: float
    ) -> None:
        self.kernel, self.rows, self.storage = kernel, rows, storage
        self.symmetric = columns is None
        self.columns = rows if columns is None else columns
        self.layout_cache: tuple[int, list[tuple[int, int]]] | None = None
        self.tiles_cache: dict[tuple[int, int], Tensor] | None = None
        self.free_cache: Tensor | None = None

    def __call__(self, vectors: Tensor) -> Tensor:
        if not concrete(vectors) or not len(self.rows):
            return self.kernel(self.rows, self.columns) @ vectors
        side, pairs = self._layout()
        tracked = learnable(self.kernel, self.columns)
        # With the vectors as rows, BLAS is faster on a few of them.
        parts = [part.mT.contiguous() for part in vectors.split(side, -2)]
        batch = broadcast_shapes(self.kernel.batch_shape, vectors.shape[:-2])
        totals = list(vectors.new_zeros(*batch, vectors.shape[-1], len(self.rows)).split(side, -1))
        for i, j in pairs:
            mirrored = parts[i] if self.symmetric and i != j else None
            if tracked and self.size > 8 * GRAPH_LIMIT:
                direct, mirror = checkpointed(self._multiply, i, j, parts[j], mirrored, tracked)
            else:
                direct, mirror = self._multiply(i, j, parts[j], mirrored, tracked)
            totals[i] = totals[i] + direct
            if mirror is not None:
                totals[j] = totals[j] + mirror
        return torch.cat(totals, -1).mT.contiguous()

    @property
    def size(self) -> int:
        """The bytes of all tiles."""
        side, pairs = self._layout()
        return (
            8
            * len(pairs)
            * min(side, len(self.rows))
            * min(side, len(self.columns))
            * self.kernel.batch_shape.numel()
        )

    @property
    def cheap(self) -> bool:
        """Whether a product evaluates no kernel after the first."""
        return self.size <= self.storage

    def _multiply(
        self, i: int, j: int, vectors: Tensor, mirrored: Tensor | None, tracked: bool
    ) -> tuple[Tensor, Tensor | None]:
        tile = self._evaluate(i, j) if tracked else self._stored(i, j)
        return vectors @ tile.mT, None if mirrored is None else mirrored @ tile

    def _evaluate(self, i: int, j: int) -> Tensor:
        side = self._layout()[0]
        return self.kernel(self.rows[i * side : (i + 1) * side], self.columns[j * side : (j + 1) * side])

    def _stored(self, i: int, j: int) -> Tensor:
        tiles = self.tiles_cache = self.tiles_cache or {}
        if (i, j) in tiles:
            return tiles[i, j]
        with torch.inference_mode(False), torch.no_grad():
            tile = self._evaluate(i, j)
            # One block holds them all: kept one by one among temporaries, they fragment the heap to twice their size.
            if self.free_cache is None:
                self.free_cache = tile.new_empty(int(min(self.storage, self.size)) // 8)
            if (count := tile.numel()) <= len(self.free_cache):
                # `.data` gives each tile a version of its own, so that filling the next leaves its graphs valid.
                tiles[i, j] = self.free_cache[:count].view(tile.shape).data.copy_(tile)
                self.free_cache = self.free_cache[count:]
        return tile

    def _layout(self) -> tuple[int, list[tuple[int, int]]]:
        """The side of a tile, and the tiles that are not zero."""
        if self.layout_cache is None:
            points = self.rows.points
            support = self.kernel.support(points.shape[1])
            doublings = (3 if points.device.type == "cpu" else 6) - (
                self.kernel.batch_shape.numel().bit_length() - 1
            ) // 2
            sides = [SMALLEST_TILE << max(0, doublings - k) for k in range(1 if support is None else 3)]
            layouts = [(side, self._needed(side, support)) for side in sides]
            self.layout_cache = min(
                layouts, key=lambda layout: len(layout[1]) * (layout[0] ** 2 + _TILE_OVERHEAD)
            )
        return self.layout_cache

    @torch.no_grad()
    def _needed(self, side: int, support: Tensor | None) -> list[tuple[int, int]]:
        if support is None:
            down, across = (range(math.ceil(len(sites) / side)) for sites in (self.rows, self.columns))
            return [(i, j) for i in down for j in across if j <= i or not self.symmetric]
        (low, high), (other_low, other_high) = (
            _boxes(self.rows.points, side),
            _boxes(self.columns.points, side),
        )
        reach = support.reshape(-1, low.shape[1]).amax(0)
        pairs = []
        for rows in chunks(len(low), other_low.numel(), low.device):
            gaps = torch.maximum(low[rows, None] - other_high, other_low - high[rows, None])
            pairs += [(rows.start + i, j) for i, j in (gaps <= reach).all(-1).nonzero().tolist()]
        return [(i, j) for i, j in pairs if j <= i or not self.symmetric]


def _boxes(points: Tensor, side: int) -> tuple[Tensor, Tensor]:
    padded = torch.cat([points, points[-1:].expand(-len(points) % side, -1)])
    return padded.unflatten(0, (-1, side)).aminmax(dim=1)
