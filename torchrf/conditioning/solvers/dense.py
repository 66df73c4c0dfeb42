"""Solving by Cholesky's method."""

import math

import torch
from torch import Tensor

from torchrf._core.batches import by_rows
from torchrf._core.recompute import recomputed
from torchrf.conditioning.solvers.system import Contrasts, System
from torchrf.io import stored

# A matrix that needs more than this share of its diagonal added is indefinite, not merely rounded.
_LARGEST_JITTER = 1e-9
_STRIP = 256


@stored("conditioning/dense_system", tensors="factor", numbers="condition", defaults={"condition": math.inf})
class DenseSystem(System):
    """A system with the Cholesky factor L of its matrix."""

    is_dense = True

    def __init__(self, contrasts: Contrasts, factor: Tensor, jitter: float, condition: float) -> None:
        super().__init__(contrasts, jitter)
        self.factor, self.condition = factor, condition

    def precision(self) -> Tensor:
        """The Z `(n, n)` with dataᵀ Z data = cᵀ A⁻¹ c for the contrasts c. No batch, no gradients."""
        contrasts, size = self.contrasts, len(self.contrasts)
        inverse = self.whiten(torch.diag(self.factor.new_ones(size)))
        # One column for the repeats, then the anchors, then the free observations, so that a strip ends in zeros.
        # As a Gram matrix, Z is rounded far less than by summing the columns of A⁻¹ for the anchors.
        half = torch.cat([inverse.new_zeros(size, 1), -(inverse @ contrasts.mix), inverse], 1)
        front = 1 + contrasts.drift_size
        gram = half.new_zeros(front + size, front + size)
        for start in range(0, size, _STRIP):
            end = front + start + _STRIP
            strip = half[start : start + _STRIP, :end]
            gram[:end, :end].addmm_(strip.mT, strip)
        place = contrasts.partition.position
        place = torch.where(place < size, place + front, (place - size + 1) % front)
        return gram[place[:, None], place]

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def solve_columns(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.mT, self.whiten(columns), upper=True)

    def left_half(self, cross: Tensor) -> Tensor:
        return self.whiten(cross.mT).mT

    def halves(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        half = self.left_half(cross)
        return half, half

    def log_likelihood(self, data: Tensor) -> Tensor:
        """The log density of orthonormal contrasts of the data, `(...)`."""
        contrasts = self.contrasts
        quadratic = by_rows(self.left_half, contrasts.of(data), contrasts.batch_shape).square().sum(-1)
        log_det = 2 * self.factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        # Our contrasts are not orthonormal: this is the determinant of their Gram matrix.
        overlap = contrasts.mix.mT @ contrasts.mix
        log_det = log_det - torch.logdet(overlap + torch.diag(overlap.new_ones(len(overlap))))
        return -(quadratic + log_det + len(contrasts) * math.log(2 * math.pi)) / 2


@stored("conditioning/factorisation", tensors="[factor]", numbers="rounding jitter condition")
class Factorisation:
    """A Cholesky factor, of a matrix whose diagonal is raised just enough to outweigh its rounding errors.

    An eigenvalue below those errors is noise, and dividing by it would give overconfident variances.

    Attributes:
        jitter: What was added, as a share of the diagonal. Zero for a well-conditioned matrix.
        condition: An estimate of the condition number, once the diagonal is scaled to one.
    """

    def __init__(self, contrasts: Contrasts) -> None:
        matrix, size = contrasts.gram(), contrasts.magnitude()
        if not math.isfinite(matrix.sum()):
            raise ValueError("the kernel gives NaN or infinity on the data; check its parameters and op")
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        original = diagonal.clone()
        self.rounding = 4 * torch.finfo(matrix.dtype).eps * math.sqrt(len(contrasts))
        self.jitter = 0.0
        while True:
            self.factor, failed = torch.linalg.cholesky_ex(matrix)
            if not bool(failed.any()):
                smallest, largest = _extreme_eigenvalues(matrix, self.factor, size)
                if smallest >= self.rounding / 2:
                    break
            self.jitter = 2 * self.jitter or self.rounding
            if self.jitter > max(_LARGEST_JITTER, 64 * self.rounding):
                raise ValueError(
                    "the kernel is not positive definite on these data, so there is no posterior. Use "
                    "another kernel; a ThinPlateKernel needs a smaller omega0 on so large a domain, or drift=1"
                )
            if self.jitter > 16 * self.rounding:
                self.jitter *= 4
            diagonal.copy_(original + self.jitter * size)
        self.condition = largest / smallest

    def system(self, contrasts: Contrasts, current: bool = True) -> DenseSystem:
        """The system, with gradients. Unless the factor is `current`, it is computed anew."""
        known = self.factor if current else None
        factor = recomputed(_cholesky, contrasts, self.jitter, value=known)
        return DenseSystem(contrasts, factor, self.jitter, self.condition)


def _cholesky(contrasts: Contrasts, jitter: float) -> Tensor:
    matrix = contrasts.gram()
    if jitter:
        matrix = matrix + torch.diag_embed(jitter * contrasts.magnitude())
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, factor, math.nan)


def _extreme_eigenvalues(matrix: Tensor, factor: Tensor, size: Tensor) -> tuple[float, float]:
    """Estimates for the matrix scaled by `size`, by inverse and direct iteration; the worst of a batch."""
    if not size.numel():
        return 1.0, 1.0
    root = size.sqrt()[..., None]
    start = torch.arange(1, size.shape[-1] + 1, dtype=size.dtype, device=size.device)[:, None]
    low = high = start.square().sin()
    for _ in range(3):
        low = torch.linalg.solve_triangular(factor, root * low / low.norm(dim=-2, keepdim=True), upper=False)
        low = root * torch.linalg.solve_triangular(factor.mT, low, upper=True)
        high = matrix @ (high / high.norm(dim=-2, keepdim=True) / root) / root
    return 1 / float(low.norm(dim=-2).max()), float(high.norm(dim=-2).max())
