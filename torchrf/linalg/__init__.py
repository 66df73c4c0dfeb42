"""Krylov methods and their preconditioner, for any matrix that is known by its products."""

from torchrf.linalg.inverse_cholesky import InverseCholesky, vecchia
from torchrf.linalg.solve import Solution, conjugate_gradients

__all__ = ["InverseCholesky", "Solution", "conjugate_gradients", "vecchia"]
