"""Solving by preconditioned conjugate gradients, which need not store the matrix."""

import itertools

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.recompute import recomputed
from torchrf.conditioning.solvers.system import Contrasts, System
from torchrf.covariance import Covariance
from torchrf.io import stored
from torchrf.linalg import InverseCholesky, Solution, conjugate_gradients, vecchia
from torchrf.operators import Functionals

_NEIGHBORS = 50
# Solves that end within this many products, as noise-free ones do, spend no memory on tiles.
_PATIENCE = 12


@stored("conditioning/iterative_system", objects="preconditioner", numbers="tol storage")
class IterativeSystem(System):
    """A system whose matrix is computed tile by tile. A long solve keeps them, if all fit in `storage` bytes."""

    def __init__(
        self, contrasts: Contrasts, preconditioner: InverseCholesky, tol: float, storage: float
    ) -> None:
        super().__init__(contrasts)
        self.preconditioner, self.tol, self.storage = preconditioner, tol, storage

    def solve_columns(self, columns: Tensor) -> Tensor:
        return self.iterate(columns).value

    def iterate(self, columns: Tensor) -> Solution:
        contrasts = self.contrasts
        columns = columns.expand(*broadcast_shapes(columns.shape[:-2], contrasts.batch_shape), -1, -1)
        fits = 4 * len(contrasts) * (len(contrasts) + 512) * contrasts.batch_shape.numel() <= self.storage
        tiles: dict[tuple[int, int], Tensor] = {}
        products = itertools.count()

        def product(vectors: Tensor) -> Tensor:
            keep = fits and next(products) >= _PATIENCE and not torch.is_grad_enabled()
            return self._product(vectors, tiles if keep else None)

        solution = conjugate_gradients(product, columns, preconditioner=self.preconditioner, tol=self.tol)
        # The backward pass holds on to `product`.
        tiles.clear()
        return solution

    def _product(self, columns: Tensor, tiles: dict[tuple[int, int], Tensor] | None) -> Tensor:
        contrasts = self.contrasts
        side = 512 if columns.device.type == "cpu" else 4096
        blocks = [part[i : i + side] for part in contrasts.free.parts for i in range(0, len(part), side)]
        pieces = columns.split([len(block) for block in blocks], -2)
        sums = [torch.zeros_like(piece) for piece in pieces]
        for i, j in itertools.combinations_with_replacement(range(len(blocks)), 2):
            if tiles is None:
                both = recomputed(_tile, contrasts.covariance, blocks[i], blocks[j], pieces[i], pieces[j])
            else:
                if (i, j) not in tiles:
                    tiles[i, j] = contrasts.covariance(blocks[i], blocks[j])
                both = _both_sides(tiles[i, j], pieces[i], pieces[j])
            sums[i] = sums[i] + both[..., : len(blocks[i]), :]
            if i != j:
                sums[j] = sums[j] + both[..., len(blocks[i]) :, :]
        mix = contrasts.mix
        anchored = mix @ (contrasts.coupling.mT @ columns) + contrasts.free_to_anchors @ (mix.mT @ columns)
        return torch.cat(sums, -2) + contrasts.noise[:, None] * columns - anchored


def _tile(covariance: Covariance, a: Functionals, b: Functionals, at_a: Tensor, at_b: Tensor) -> Tensor:
    return _both_sides(covariance(a, b), at_a, at_b)


def _both_sides(matrix: Tensor, at_a: Tensor, at_b: Tensor) -> Tensor:
    """One tile serves both sides of the diagonal."""
    return torch.cat([matrix @ at_b, matrix.mT @ at_a], -2)


def precondition(contrasts: Contrasts) -> InverseCholesky:
    """Vecchia's factor of the contrasts' covariance, which is proper even where the kernel is not."""
    parts = contrasts.free.parts
    starts = [0, *itertools.accumulate(contrasts.free.sizes)]
    left = torch.cat(torch.broadcast_tensors(contrasts.mix, contrasts.free_to_anchors), -1)
    right = torch.cat(torch.broadcast_tensors(contrasts.coupling, contrasts.mix), -1)

    def kernel(i: Tensor, j: Tensor) -> Tensor:
        if len(parts) == 1:
            return contrasts.covariance.diagonal(parts[0][i], parts[0][j])
        values = left.new_zeros(*contrasts.batch_shape, len(i))
        for a, b in itertools.product(range(len(parts)), repeat=2):
            here = (i >= starts[a]) & (i < starts[a + 1]) & (j >= starts[b]) & (j < starts[b + 1])
            pair = parts[a][i[here] - starts[a]], parts[b][j[here] - starts[b]]
            values[..., here] = contrasts.covariance.diagonal(*pair)
        return values

    def entries(i: Tensor, j: Tensor) -> Tensor:
        values = kernel(i, j) + contrasts.noise[i] * (i == j)
        if not contrasts.drift_size:
            return values
        return values - torch.linalg.vecdot(left.index_select(-2, i), right.index_select(-2, j))

    return vecchia(entries, contrasts.free.points, _NEIGHBORS)
