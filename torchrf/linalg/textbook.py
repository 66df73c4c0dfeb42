"""The samplers as the literature states them: a fixed number of steps and no preconditioner.

Each returns weights w whose image A w is the draw, so that a kernel can continue it between the points.
"""

import torch
from torch import Tensor

from torchrf.linalg.approximation import root_quotient_polynomial
from torchrf.linalg.matvec import Matvec, dot
from torchrf.linalg.recurrence import Tridiagonal, first_column_of_inverse_root, first_steps, tridiagonalize

# The sweeps of the gradient scan, by default.
SWEEPS = 3


def lanczos_weights(lanczos: Tridiagonal, count: int) -> Tensor:
    """The w in the first `count` Lanczos vectors whose image is nearest to ‖z‖ V T^(1/2) e₁."""
    matrix = lanczos.matrix[..., :count, :count]
    whole = count >= lanczos.matrix.shape[-1]
    overflow = (lanczos.overflow if whole else lanczos.matrix[..., count, count - 1])[..., None, None]
    weights = first_column_of_inverse_root(matrix)
    last = torch.zeros_like(weights)
    last[..., -1, :] = 1
    once = torch.linalg.solve(matrix, last * overflow)
    twice = torch.linalg.solve(matrix, once)
    return lanczos.combine(weights - twice * overflow * weights[..., -1:, :] / (1 + dot(once, once)))


def conjugate_directions(matvec: Matvec, start: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Directions P with PᵀA P = I from each start, and A P, both `(..., n, m, k)` with m = min(count, n).

    Directions past a start's convergence are zero.
    """
    pairs = [
        (step.normalized(step.direction, step.curvature), step.normalized(step.image, step.curvature))
        for step in first_steps(matvec, start, count)
    ]
    directions, images = zip(*pairs, strict=True)
    return torch.stack(directions, -2), torch.stack(images, -2)


def scan(matvec: Matvec, noise: Tensor, count: int, sweeps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gibbs sweeps for N(0, A⁻¹) from zero, each along `count` conjugate directions from the noisy gradient.

    One sweep is the conjugate-gradient sampler. `noise` is `(..., sweeps * (n + count), k)`.
    Returns the final state, its part that the last sweep left alone, and that sweep's directions.
    """
    size = noise.shape[-2] // sweeps - count
    state = gradient = torch.zeros_like(noise[..., :size, :])
    for sweep in noise.split(size + count, -2):
        perturbation, fresh = sweep.split([size, count], -2)
        length = dot(gradient, gradient).clamp_min(torch.finfo(noise.dtype).tiny).sqrt()
        directions, images = conjugate_directions(matvec, gradient / length + perturbation, count)
        old = (images * state[..., None, :]).sum(-3, keepdim=True)
        untouched = state - (directions * old).sum(-2)
        state = untouched + (directions * fresh[..., None, :, :]).sum(-2)
        gradient = gradient + (images * (fresh[..., None, :, :] - old)).sum(-2)
    return state, untouched, directions


def noise_size(method: str, size: int, iterations: int, sweeps: int) -> int:
    """How many coefficients one draw takes."""
    return sweeps * (size + min(iterations, size)) if method in ("cg", "gradient_scan") else size


def textbook_weights(
    method: str, matvec: Matvec, noise: Tensor, iterations: int, sweeps: int, start: Tensor
) -> Tensor:
    """The weights `(..., n, k)` of draws by any of the four methods, from `(..., noise_size, k)`.

    Chebyshev finds the top of the spectrum by a short run from `start`, a fixed random `(n, 1)` column.
    """
    size = start.shape[-2]
    if method == "lanczos":
        return lanczos_weights(tridiagonalize(first_steps(matvec, noise, iterations)), iterations)
    if method == "chebyshev":
        steps = first_steps(matvec, start.expand(*noise.shape[:-1], 1), 12)
        top = 1.05 * torch.linalg.eigvalsh(tridiagonalize(steps, keep_vectors=False).matrix)[..., -1:]
        polynomial = root_quotient_polynomial(iterations)
        return polynomial.apply(lambda vectors: matvec(vectors) / top, noise)[0] / top.sqrt()
    return scan(matvec, noise, min(iterations, size), sweeps)[0]
