"""Products with a kernel matrix, tile by tile.

A tile is small enough to stay in the cache while it is evaluated. One below the diagonal of a symmetric matrix serves
its mirror image too. No graph of a large matrix is held: the backward pass evaluates each tile again.
"""

import torch
from torch import Tensor

from torchrf._core.caching import cached, lasting
from torchrf._core.execution import concrete
from torchrf._core.memory import chunks, large_empty
from torchrf._core.recompute import recomputed
from torchrf._core.trees import tensors_of
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.operators import Functionals

# Square tiles have this side times a power of two. Visiting one costs about as much as this many of its entries.
SMALLEST_TILE, _TILE_OVERHEAD = 45, 10_000

# Up to this many bytes of entries, their graph is kept for the backward pass.
GRAPH_LIMIT = 2**27

# The height and width of a tile, and the row and column of each tile that is evaluated.
Tiling = tuple[int, int, list[tuple[int, int]]]


class Tiles:
    """The tiles of a `KernelMatrix`, which describes the arguments."""

    def __init__(
        self,
        covariance: Covariance,
        rows: FunctionalList,
        columns: FunctionalList,
        storage: float = 0.0,
        patience: int = 0,
        clustered: bool = False,
        lazy: bool = False,
    ) -> None:
        self.covariance, self.rows, self.columns, self.symmetric = covariance, rows, columns, rows is columns
        self.storage, self.patience, self.clustered, self.lazy = storage, patience, clustered, lazy
        self.batch_shape = covariance.batch_shape
        self.tiling_cache: Tiling | None = None
        self.forget()

    def forget(self) -> None:
        """Free the stored tiles."""
        self.stored_cache: dict[tuple[int, int], Tensor] | None = None
        self.free_cache: Tensor | None = None

    @property
    def size(self) -> int:
        """The bytes of all tiles."""
        height, width, pairs = cached(self, "tiling_cache", self._tiling)
        down, across = list(map(len, _cut(self.rows, height))), list(map(len, _cut(self.columns, width)))
        return 8 * self.batch_shape.numel() * sum(down[i] * across[j] for i, j in pairs)

    def learnable(self) -> bool:
        """Whether the entries carry a gradient just now."""
        if not torch.is_grad_enabled():
            return False
        probe = self.columns.parts[0][:1]
        moving = any(tensor.requires_grad for tensor in tensors_of((self.rows, self.columns)))
        return moving or self.covariance(probe, probe).requires_grad

    def product(self, weights: Tensor) -> Tensor:
        """`weights @ Kᵀ`, from `(..., n)` to `(..., m)`."""
        if not self.storage and len(self.rows) * len(self.columns) <= self._side() ** 2:
            return weights @ self.columns.against(self.covariance, self.rows).to(weights.dtype)
        eager = concrete(weights)
        sparse = self.clustered and eager
        height, width, pairs = cached(self, "tiling_cache", self._tiling) if sparse else self._full_tiling()
        down, across = _cut(self.rows, height), _cut(self.columns, width)
        if self.columns.order is not None:
            weights = weights.index_select(-1, self.columns.order.argsort())
        pieces = [piece.contiguous() for piece in weights.split([len(block) for block in across], -1)]
        store, recompute = self._policy(weights, len(pairs) > 1) if eager else (False, False)
        sums: dict[int, Tensor] = {}
        for i, j in pairs:
            sides = [pieces[j], pieces[i]] if self.symmetric and i != j else [pieces[j]]
            tile = self._stored((i, j), down[i], across[j]) if store else None
            if tile is None and recompute:
                both = recomputed(_joined_products, self.covariance, down[i], across[j], sides)
                products = list(both.split([len(down[i]), len(across[j])][: len(sides)], -1))
            else:
                products = _products(self.covariance(across[j], down[i]) if tile is None else tile, sides)
            for block, term in zip((i, j), products, strict=False):
                sums[block] = sums[block] + term if block in sums else term
        leading = products[0].shape[:-1]
        return self.rows.joined(
            [sums[i] if i in sums else weights.new_zeros(*leading, len(down[i])) for i in range(len(down))]
        )

    def _policy(self, weights: Tensor, several: bool) -> tuple[bool, bool]:
        """Whether this product stores its tiles, and whether the backward pass evaluates the others again."""
        self.patience -= 1
        store = self.storage > 0 and self.patience < 0
        large = several and torch.is_grad_enabled() and (self.lazy or self.size > GRAPH_LIMIT)
        if (store or large) and self.learnable():
            return False, large
        return store, large and weights.requires_grad

    def _stored(self, key: tuple[int, int], rows: Functionals, columns: Functionals) -> Tensor | None:
        """A tile, unless there is no room for it."""
        stored = self.stored_cache = self.stored_cache or {}
        if key not in stored:
            with lasting():
                # One block holds them all: kept one by one among temporaries, they fragment the heap.
                if self.free_cache is None:
                    self.free_cache = large_empty(columns.points, int(min(self.storage, self.size)) // 8)
                count = self.batch_shape.numel() * len(rows) * len(columns)
                if count > len(self.free_cache):
                    return None
                tile = self.covariance(columns, rows)
                # `.data` gives each tile a version of its own, so that filling the next leaves its graphs valid.
                stored[key] = self.free_cache[:count].view(tile.shape).data.copy_(tile)
                self.free_cache = self.free_cache[count:]
        return stored[key]

    def _side(self) -> int:
        doublings = 3 if self.columns.parts[0].points.device.type == "cpu" else 6
        return SMALLEST_TILE << max(0, doublings - (self.batch_shape.numel().bit_length() - 1) // 2)

    def _full_tiling(self) -> Tiling:
        height = width = self._side()
        if not self.symmetric:
            # Without mirror images, a tile can be as long as a thin matrix needs.
            area = 4 * height * width
            width = max(1, min(len(self.columns), max(2 * width, area // max(len(self.rows), 1))))
            height = area // width
        down, across = len(_spans(self.rows, height)), len(_spans(self.columns, width))
        pairs = [(i, j) for i in range(down) for j in range(i + 1 if self.symmetric else across)]
        return height, width, pairs

    def _tiling(self) -> Tiling:
        """Under a compact support, the size of tile that leaves the least work."""
        dim = self.columns.parts[0].points.shape[1]
        support = self.covariance.support(dim) if self.clustered and len(self.rows) else None
        if support is None:
            return self._full_tiling()
        reach = support.reshape(-1, dim).amax(0)
        sides = [max(self._side() >> halvings, SMALLEST_TILE) for halvings in range(3)]
        tilings = [(side, side, self._within(reach, side)) for side in sides]
        return min(tilings, key=lambda tiling: len(tiling[2]) * (tiling[0] ** 2 + _TILE_OVERHEAD))

    def _within(self, reach: Tensor, side: int) -> list[tuple[int, int]]:
        """The tiles whose points come within reach of one another; at least one."""
        (low, high), (other_low, other_high) = _boxes(self.rows, side), _boxes(self.columns, side)
        pairs = []
        for rows in chunks(len(low), other_low.numel(), low.device):
            gaps = torch.maximum(low[rows, None] - other_high, other_low - high[rows, None])
            pairs += [(rows.start + i, j) for i, j in (gaps <= reach).all(-1).nonzero().tolist()]
        return [(i, j) for i, j in pairs if j <= i or not self.symmetric] or [(0, 0)]


def _products(tile: Tensor, sides: list[Tensor]) -> list[Tensor]:
    """Weights times a tile `(*batch, columns, rows)`, and any others times its mirror image."""
    tile = tile.to(sides[0].dtype)
    return [sides[0] @ tile] + [side @ tile.mT for side in sides[1:]]


def _joined_products(
    kernel: Covariance, rows: Functionals, columns: Functionals, sides: list[Tensor]
) -> Tensor:
    return torch.cat(_products(kernel(columns, rows), sides), -1)


def _spans(functionals: FunctionalList, side: int) -> list[tuple[Functionals, int]]:
    """The part and the start of each block. An empty list has one block."""
    spans = [(part, start) for part in functionals.parts for start in range(0, len(part), side)]
    return spans or [(functionals.parts[0], 0)]


def _cut(functionals: FunctionalList, side: int) -> list[Functionals]:
    return [part[i : i + side] if len(part) > side else part for part, i in _spans(functionals, side)]


def _boxes(functionals: FunctionalList, side: int) -> tuple[Tensor, Tensor]:
    lows, highs = zip(*[block.locations().aminmax(dim=0) for block in _cut(functionals, side)], strict=True)
    return torch.stack(lows), torch.stack(highs)
