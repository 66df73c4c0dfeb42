"""The eigenvalues of a collocated operator: which are spurious, and which steps Euler's scheme can take."""

import math

import torch
from torch import Tensor

from torchrf.io import stored

# A mode that the kernel predicts from its neighbours with a larger relative error is not resolved.
UNRESOLVED = 0.02


@stored("spde/operator_modes", tensors="matrix rates [projection] [pull]", numbers="span damped")
class OperatorModes:
    """The modes of du/dt = source − A u, and a repair of the spurious ones.

    Collocation on scattered points can give A a few jagged eigenvectors that grow, or outlast the principal
    one. No true mode does that, and they would ruin any scheme, however short its steps. The repair drops their
    equations, and instead pulls each quickly to the amplitude that makes the solution smoothest in the kernel's
    norm. All other modes evolve as before.

    Args:
        matrix: A, `(n, n)`.
        precision: The rows of the inverse kernel matrix for the n inner points; those are its last columns.
        span: The length of the time interval.
        diffusive: Whether the operator has second derivatives. If not, jagged modes may well last.

    Attributes:
        rates: The eigenvalues after the repair.
        damped: The number of spurious modes.
    """

    def __init__(self, matrix: Tensor, precision: Tensor, span: float, diffusive: bool) -> None:
        self.matrix, self.span = matrix, span
        rates, vectors = torch.linalg.eig(matrix)
        inner = precision[:, -len(matrix) :]
        left_out = (inner.to(vectors) @ vectors) / inner.diagonal().clamp(min=1e-300)[:, None]
        # A point that repeats another has no weight, so its mode is never seen.
        seen = vectors[inner.diagonal() > 0].norm(dim=0) > 1e-6
        roughness = torch.where(seen, left_out.norm(dim=0), math.inf)
        # The slowest true mode keeps one sign, so it carries most of a constant. It is usually the smoothest too.
        duals = torch.linalg.inv(vectors)
        share = (vectors.sum(0) * duals.sum(1)).abs()
        slowest = min(float(rates[roughness.argmin()].real), float(rates[share.argmax()].real))
        lasting = rates.real < (slowest if diffusive else min(slowest, 0.0) - 0.05 / span)
        spurious = lasting & seen & (roughness > max(UNRESOLVED, 3 * float(roughness.min())))
        fastest = rates.abs().max()
        self.rates, self.damped = torch.where(spurious, fastest, rates), int(spurious.sum())
        if self.damped:
            jagged = vectors[:, spurious]
            self.projection = (jagged @ duals[spurious]).real
            parts = torch.cat([jagged.real, jagged.imag], 1)
            free = torch.linalg.svd(parts, full_matrices=False).U[:, : self.damped]
            self.pull = fastest * free @ torch.linalg.solve(free.mT @ inner @ free, free.mT @ precision)

    def repaired(self, weights: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
        """The operator's weights `(n, equations)` on boundary and inner data, and the forcing `(n,)`, repaired."""
        if not self.damped:
            return weights, source
        return weights - self.projection @ weights + self.pull, source - self.projection @ source

    def largest_euler_step(self) -> float:
        """The largest dt with |1 − λ dt| ≤ 1, overlooking modes too slow to gain 10% over the whole span."""
        rates = self.rates
        speed = torch.where(rates.real > 0, rates.abs(), rates.imag.abs()).square()
        return float((torch.clamp(2 * rates.real, min=0.2 / self.span) / speed).min())
