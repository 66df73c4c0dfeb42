"""The preconditioned sampler, which the Krylov methods and `rsample` share.

For any invertible G, the weights w = Gᵀ (G A Gᵀ)^(-1/2) z have the covariance A⁻¹, and so A w has the covariance A.
G changes only the number of steps, which is small if G A Gᵀ is near the identity.
"""

import dataclasses
from collections.abc import Callable

import torch
from torch import Tensor

from torchrf.linalg.inverse_cholesky import DenseInverseCholesky, InverseCholesky
from torchrf.linalg.matvec import Matvec
from torchrf.linalg.recurrence import first_steps, random_columns
from torchrf.linalg.solve import Solution
from torchrf.linalg.tiled_preconditioner import TiledPreconditioner

# The directions of the Gibbs sweep that ends a draw of the gradient scan.
DIRECTIONS = 8


@dataclasses.dataclass
class Sampler:
    """The linear map from white noise to weights.

    Attributes:
        matvec: v ↦ A v.
        factor: G; None for the identity.
        inverse_root: Takes the product with a matrix B and columns z, and gives B^(-1/2) z.
        directions: `(..., n, m)`. If given, a Gibbs sweep draws the weights afresh within their span, from m more
            numbers of noise. They do not depend on the weights, so the sweep keeps the law and is linear.
    """

    matvec: Matvec
    factor: TiledPreconditioner | InverseCholesky | DenseInverseCholesky | None
    inverse_root: Callable[[Matvec, Tensor], Solution]
    directions: Tensor | None = None

    def whitened(self, vectors: Tensor) -> Tensor:
        """G A Gᵀ v."""
        if self.factor is None:
            return self.matvec(vectors)
        return self.factor.matmul(self.matvec(self.factor.rmatmul(vectors)))

    def weights(self, z: Tensor) -> Solution:
        """w `(..., n, k)`, from `(..., n + m, k)`."""
        count = z.shape[-2] - (0 if self.directions is None else self.directions.shape[-1])
        solution = self.inverse_root(self.whitened, z[..., :count, :])
        weights = solution.value if self.factor is None else self.factor.rmatmul(solution.value)
        if self.directions is not None:
            directions, images = self._conjugated(self.directions)
            weights = weights + directions @ (z[..., count:, :] - images.mT @ weights)
        return Solution(weights, solution.error, solution.iterations)

    def transposed(self, columns: Tensor) -> Tensor:
        """The transpose of `weights`, from `(..., n, k)` to `(..., n + m, k)`."""
        fresh = []
        if self.directions is not None:
            directions, images = self._conjugated(self.directions)
            fresh = [directions.mT @ columns]
            columns = columns - images @ fresh[0]
        columns = columns if self.factor is None else self.factor.matmul(columns)
        return torch.cat([self.inverse_root(self.whitened, columns).value, *fresh], -2)

    def _conjugated(self, directions: Tensor) -> tuple[Tensor, ...]:
        """P with the span of `directions` and PᵀA P = I, and A P."""
        images = self.matvec(directions)
        factor = torch.linalg.cholesky_ex(directions.mT @ images)[0].mT
        both = torch.cat(torch.broadcast_tensors(directions, images), -2)
        return torch.linalg.solve_triangular(factor, both, upper=True, left=False).chunk(2, -2)


@torch.no_grad()
def gradient_directions(matvec: Matvec, like: Tensor) -> Tensor:
    """An orthonormal basis `(..., n, min(DIRECTIONS, n))` of the gradients met on a descent from a fixed start."""
    steps = first_steps(matvec, random_columns(like, 1, seed=1), DIRECTIONS)
    return torch.linalg.qr(torch.cat([step.residual for step in steps], -1))[0]
