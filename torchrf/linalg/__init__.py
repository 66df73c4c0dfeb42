"""Krylov methods and their preconditioner, for any matrix that is known by its products."""

from torchrf.linalg.inverse_cholesky import InverseCholesky, vecchia
from torchrf.linalg.roots import inverse_root_matmul
from torchrf.linalg.sampling import root_matmul, rsample
from torchrf.linalg.solve import Solution, conjugate_gradients

__all__ = [
    "InverseCholesky",
    "Solution",
    "conjugate_gradients",
    "inverse_root_matmul",
    "root_matmul",
    "rsample",
    "vecchia",
]
