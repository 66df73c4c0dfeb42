"""A kernel matrix that is known by its products and its entries."""

import itertools

import torch
from torch import Tensor

from torchrf._core.batches import by_rows
from torchrf._core.caching import cached
from torchrf._core.execution import concrete
from torchrf._core.memory import TABLE_LIMIT
from torchrf._core.point_sets import PointSets
from torchrf._core.recompute import recomputed
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.matrices.circulant import Embedding
from torchrf.matrices.far_field import interpolated_sums
from torchrf.matrices.tiled import Tiles
from torchrf.operators import Functionals

_SMALL_BLOCK = 2**18


class KernelMatrix:
    """K(rows, columns), `(*batch, m, n)`. Products are differentiable, can be traced, and take bounded memory.

    A product is taken by FFT if there is an embedding. A large matrix that is neither symmetric nor stored has its far
    field interpolated, where that is accurate to 1e-9. Any other goes tile by tile. Making one evaluates nothing.

    Args:
        covariance: K.
        rows: m functionals.
        columns: n functionals. Without them the matrix is symmetric.
        diagonal: Noise or jitter `(..., n)` that is added to a symmetric matrix.
        storage: The bytes of tiles that may be kept from one product to the next.
        patience: How many products pass before any tile is kept.
        clustered: Whether near points are listed together, so that whole tiles can lie beyond a compact support.
        lazy: Whether gradients are seldom asked for, so that none is prepared before the backward pass.
        embedding: The nodes of a Grid at which the columns are values, for a stationary kernel. The rows are the
            same, or all of its nodes.
    """

    def __init__(
        self,
        covariance: Covariance,
        rows: FunctionalList | Functionals,
        columns: FunctionalList | Functionals | None = None,
        *,
        diagonal: Tensor | None = None,
        storage: float = 0.0,
        patience: int = 0,
        clustered: bool = False,
        lazy: bool = False,
        embedding: Embedding | None = None,
    ) -> None:
        self.covariance, self.diagonal, self.embedding = covariance, diagonal, embedding
        self.rows = _listed(rows)
        self.columns = self.rows if columns is None else _listed(columns)
        self.tiles = Tiles(covariance, self.rows, self.columns, storage, patience, clustered, lazy)
        self.spectrum_cache: Tensor | None = None

    @property
    def cheap(self) -> bool:
        """Whether later products evaluate no kernel."""
        return self.embedding is not None or self.tiles.size <= self.tiles.storage

    def apply(self, weights: Tensor) -> Tensor:
        """Σⱼ K(rows, column j) weights[..., j], `(..., m)`. The leading axes broadcast against the batch."""
        batch_shape = self.tiles.batch_shape
        return by_rows(self._product, weights, batch_shape) if batch_shape else self._product(weights)

    def apply_sets(self, weights: Tensor, sets: PointSets) -> Tensor:
        """`apply`, where each group of weights meets only its own block of the rows."""
        (rows,), columns, covariance = self.rows.parts, self.columns, self.covariance
        entries = sets.width * len(columns)
        # Small blocks share their operations. Large ones need the bounded memory and the far field of `apply`.
        if not self.tiles.batch_shape and entries <= _SMALL_BLOCK and sets.size * entries <= TABLE_LIMIT:
            return sets.contract(weights, lambda block: columns.against(covariance, rows[block]))
        weights, lazy = sets.for_each_path(weights), self.tiles.lazy
        return sets.one_by_one(
            lambda pick, block: KernelMatrix(covariance, rows[block], columns, lazy=lazy).apply(pick(weights))
        )

    def matmul(self, vectors: Tensor) -> Tensor:
        """The product with columns `(..., n, k)`, as the routines of `linalg` take it."""
        return self._product(vectors.mT).mT.contiguous()

    def _product(self, weights: Tensor) -> Tensor:
        tiles = self.tiles
        if self.embedding is not None:
            return self._with_diagonal(self._by_fft(self.embedding, weights), weights)
        if not (tiles.symmetric or tiles.storage):
            known = interpolated_sums(self.covariance, self.rows, self.columns, weights)
            if known is not None:
                return recomputed(Tiles.product, tiles, weights, value=known)
        return self._with_diagonal(tiles.product(weights), weights)

    def _by_fft(self, embedding: Embedding, weights: Tensor) -> Tensor:
        fixed = concrete(weights) and not self.tiles.learnable()
        spectrum = cached(self, "spectrum_cache", lambda: embedding.spectrum(self.covariance), reusable=fixed)
        sums = embedding.convolve(spectrum, weights)
        return sums.index_select(-1, embedding.nodes) if self.tiles.symmetric else sums

    def _with_diagonal(self, sums: Tensor, weights: Tensor) -> Tensor:
        if self.diagonal is None:
            return sums
        return sums.addcmul(self.diagonal[..., None, :] if self.tiles.batch_shape else self.diagonal, weights)

    def to_dense(self) -> Tensor:
        matrix = self.rows.against(self.covariance, self.columns)
        return matrix if self.diagonal is None else matrix + torch.diag_embed(self.diagonal)

    def __call__(self, i: Tensor, j: Tensor) -> Tensor:
        """The entries `(*batch, p)` at two index tensors `(p,)`, as a sparse factorisation asks for them."""
        rows, columns = self.rows.parts, self.columns.parts
        if len(rows) == len(columns) == 1:
            values = self.covariance.diagonal(_picked(rows[0], i), _picked(columns[0], j))
        else:
            values = self._mixed_entries(i, j)
        if self.diagonal is None:
            return values
        return torch.where(i == j, values + self.diagonal.index_select(-1, i), values)

    def _mixed_entries(self, i: Tensor, j: Tensor) -> Tensor:
        values = self.rows.parts[0].points.new_zeros(*self.tiles.batch_shape, len(i))
        pairs = itertools.product(_located(self.rows, i), _located(self.columns, j))
        for (left, in_left, at_left), (right, in_right, at_right) in pairs:
            here = in_left & in_right
            if not concrete(values):
                # Traced code cannot select by a mask, so every pair of parts is evaluated everywhere.
                found = self.covariance.diagonal(left[at_left * here], right[at_right * here])
                values = torch.where(here, found, values)
            elif here.any():
                values[..., here] = self.covariance.diagonal(left[at_left[here]], right[at_right[here]])
        return values


def tile_blocks(
    kernel: Covariance, sites: FunctionalList | Functionals, rows: Tensor, columns: Tensor | None = None
) -> Tensor:
    """K between the sites `(tiles, a)` and `(tiles, b)`, by default the same: `(*batch, tiles, a, b)`."""
    if isinstance(sites, FunctionalList) and not sites.is_pointwise:
        i, j = torch.broadcast_tensors(rows[:, :, None], (rows if columns is None else columns)[:, None])
        return KernelMatrix(kernel, sites)(i.flatten(), j.flatten()).unflatten(-1, i.shape)
    points = sites.merged() if isinstance(sites, FunctionalList) else sites
    against_batch = (len(rows), *[1] * len(kernel.batch_shape))
    left = points[rows.unflatten(0, against_batch)]
    return kernel(left, left if columns is None else points[columns.unflatten(0, against_batch)]).movedim(
        0, -3
    )


def _listed(functionals: FunctionalList | Functionals) -> FunctionalList:
    return functionals if isinstance(functionals, FunctionalList) else FunctionalList([functionals])


def _picked(part: Functionals, index: Tensor) -> Functionals:
    if not part.is_values:
        return part[index]
    # Gathering axis by axis is several times faster than gathering short rows.
    return Functionals(part.points.mT.gather(1, index.expand(part.points.shape[1], -1)).mT)


def _located(functionals: FunctionalList, index: Tensor) -> list[tuple[Functionals, Tensor, Tensor]]:
    """Each part, which of these positions in the list fall in it, and where."""
    places, found = index if functionals.order is None else functionals.order[index], []
    for part in functionals.parts:
        if len(part):
            found.append((part, (places >= 0) & (places < len(part)), places))
        places = places - len(part)
    return found
