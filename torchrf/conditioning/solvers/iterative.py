"""Solving by preconditioned conjugate gradients, which need not store the matrix."""

import numpy as np
import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf.conditioning.solvers.likelihood_tiles import places_of
from torchrf.conditioning.solvers.system import Contrasts, System
from torchrf.io import stored
from torchrf.linalg import InverseCholesky, Solution, conjugate_gradients
from torchrf.linalg.tiled_preconditioner import TiledPreconditioner, preconditioner_stages
from torchrf.linalg.tiles import levels
from torchrf.matrices import KernelMatrix
from torchrf.matrices.circulant import Embedding
from torchrf.matrices.preconditioner import tiled_preconditioner

# A product costs n² and the factor only n, so it pays to be generous.
_NEIGHBORS = 256
# Solves that end within this many products, as noise-free ones do, spend no memory on tiles.
_PATIENCE = 12


@stored("conditioning/iterative_system", objects="preconditioner", numbers="tol storage")
class IterativeSystem(System):
    """A system whose matrix is computed tile by tile. A long solve keeps `storage` bytes of them."""

    embedding: Embedding | None = None
    most_steps = 1000

    def __init__(
        self,
        contrasts: Contrasts,
        preconditioner: TiledPreconditioner | InverseCholesky,
        tol: float,
        storage: float,
    ) -> None:
        super().__init__(contrasts)
        self.preconditioner, self.tol, self.storage = preconditioner, tol, storage

    def solve_columns(self, columns: Tensor) -> Tensor:
        return self.iterate(columns).value

    def iterate(self, columns: Tensor) -> Solution:
        contrasts = self.contrasts
        columns = columns.expand(*broadcast_shapes(columns.shape[:-2], contrasts.batch_shape), -1, -1)
        matrix, left, right = _split(contrasts, self.storage, self.embedding)

        def product(vectors: Tensor) -> Tensor:
            return matrix.matmul(vectors) - left @ (right.mT @ vectors)

        solution = conjugate_gradients(
            product, columns, preconditioner=self.preconditioner, tol=self.tol, max_iterations=self.most_steps
        )
        # The backward pass holds on to `product`.
        matrix.tiles.forget()
        return solution


def precondition(contrasts: Contrasts, neighbors: int | None = None) -> TiledPreconditioner:
    """The sparse factor of the contrasts' covariance, which is proper even where the kernel is not."""
    matrix, left, right = _split(contrasts, 0.0)
    # A contrast's variance can be far below the terms that it is made of, and so below their rounding.
    matrix.diagonal = contrasts.noise + _NEIGHBORS * torch.finfo(left.dtype).eps * contrasts.magnitude()
    places = places_of(contrasts.covariance, contrasts.free.points)
    stages = preconditioner_stages(
        places, np.concatenate(levels(places)), neighbors or _NEIGHBORS, left.device
    )
    return tiled_preconditioner(matrix, stages, (left, right) if contrasts.drift_size else None)


def _split(
    contrasts: Contrasts, storage: float, embedding: Embedding | None = None
) -> tuple[KernelMatrix, Tensor, Tensor]:
    """The contrasts' covariance as K − left rightᵀ, where the term of low rank comes from the anchors."""
    matrix = KernelMatrix(
        contrasts.covariance,
        contrasts.free,
        diagonal=contrasts.noise,
        storage=storage,
        patience=_PATIENCE,
        lazy=True,
        embedding=embedding,
    )
    left = torch.cat(torch.broadcast_tensors(contrasts.mix, contrasts.free_to_anchors), -1)
    return matrix, left, torch.cat(torch.broadcast_tensors(contrasts.coupling, contrasts.mix), -1)
