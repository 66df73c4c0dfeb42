"""Solving by preconditioned conjugate gradients, which need not store the matrix."""

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf.conditioning.solvers.system import Contrasts, System
from torchrf.io import stored
from torchrf.linalg import InverseCholesky, Solution, conjugate_gradients, vecchia
from torchrf.matrices import KernelMatrix

_NEIGHBORS = 50
# Solves that end within this many products, as noise-free ones do, spend no memory on tiles.
_PATIENCE = 12


@stored("conditioning/iterative_system", objects="preconditioner", numbers="tol storage")
class IterativeSystem(System):
    """A system whose matrix is computed tile by tile. A long solve keeps `storage` bytes of them."""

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
        matrix, left, right = _split(contrasts, self.storage)

        def product(vectors: Tensor) -> Tensor:
            return matrix.matmul(vectors) - left @ (right.mT @ vectors)

        solution = conjugate_gradients(product, columns, preconditioner=self.preconditioner, tol=self.tol)
        # The backward pass holds on to `product`.
        matrix.tiles.forget()
        return solution


def precondition(contrasts: Contrasts) -> InverseCholesky:
    """Vecchia's factor of the contrasts' covariance, which is proper even where the kernel is not."""
    matrix, left, right = _split(contrasts, 0.0)

    def entries(i: Tensor, j: Tensor) -> Tensor:
        return matrix(i, j) - torch.linalg.vecdot(left.index_select(-2, i), right.index_select(-2, j))

    return vecchia(entries if contrasts.drift_size else matrix, contrasts.free.points, _NEIGHBORS)


def _split(contrasts: Contrasts, storage: float) -> tuple[KernelMatrix, Tensor, Tensor]:
    """The contrasts' covariance as K − left rightᵀ, where the term of low rank comes from the anchors."""
    matrix = KernelMatrix(
        contrasts.covariance,
        contrasts.free,
        diagonal=contrasts.noise,
        storage=storage,
        patience=_PATIENCE,
        lazy=True,
    )
    left = torch.cat(torch.broadcast_tensors(contrasts.mix, contrasts.free_to_anchors), -1)
    return matrix, left, torch.cat(torch.broadcast_tensors(contrasts.coupling, contrasts.mix), -1)
