"""Series in Legendre polynomials Pₗ(cos θ), worked on as series in cos kθ, so that FFTs replace recurrences."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrf.special.tables import look_up

# A series is tabulated by this many terms of Taylor's, on so many cells for each half-period of its last cosine.
# That errs by (π/16)⁸/8! = 5e-11 of the last cosines' share.
_TERMS, _CELLS = 8, 16


def central_binomials(count: int, like: Tensor) -> Tensor:
    """gₙ = C(2n, n)/4ⁿ for n < count."""
    n = torch.arange(count, dtype=like.dtype, device=like.device)
    return torch.where(n > 0, 1 - 0.5 / n, 1.0).cumprod(0)


def legendre_in_cosines(degree: int, like: Tensor) -> Tensor:
    """M with Pₗ(cos θ) = Σₖ Mₗₖ cos kθ, from Pₗ = Σⱼ gⱼ gₗ₋ⱼ cos (l − 2j)θ: `(degree + 1, degree + 1)`."""
    halves = pad(central_binomials(degree + 1, like)[:, None], (0, 1)).flatten()[:-1]
    by_difference = pad(halves[: degree + 1], (degree, 0)).unfold(0, degree + 1, 1).flip(1)
    matrix = by_difference * (2 * halves).unfold(0, degree + 1, 1)
    matrix[:, 0] /= 2
    return matrix


def legendre_coefficients(values: Tensor, matrix: Tensor) -> Tensor:
    """aₗ = (l + ½) ∫ f Pₗ by Clenshaw and Curtis's rule, from f at the angles πj/n for j ≤ n, `(..., n + 1)`."""
    count, size = values.shape[-1] - 1, matrix.shape[0]
    k = torch.arange(count + 1, dtype=values.dtype, device=values.device)
    weights = torch.fft.irfft(torch.complex(torch.where(k % 2 == 0, 2 / (1 - k * k), 0.0), 0 * k))
    moments = torch.fft.rfft(weights * torch.cat([values, values[..., 1:-1].flip(-1)], -1)).real
    return (k[:size] + 0.5) * (moments[..., :size] @ matrix.mT)


def cosine_samples(series: Tensor, count: int) -> Tensor:
    """Re Σ bₖ exp(ikθ) at the angles πj/count for j ≤ count, which must pass the last k. b₀ is real."""
    spectrum = series if series.is_complex() else torch.complex(series, torch.zeros_like(series))
    halved = torch.cat([spectrum[..., :1], spectrum[..., 1:] / 2], -1)
    return torch.fft.irfft(halved, 2 * count, norm="forward")[..., : count + 1]


def cosine_sum(series: Tensor, angles: Tensor) -> Tensor:
    """Σ bₖ cos kθ, for b `(*batch, k)` and angles `(..., n1, n2)` in [0, π]."""
    count = cells_for(series.shape[-1])
    step = torch.arange(series.shape[-1], dtype=series.dtype, device=series.device) * (math.pi / count)
    terms = [torch.complex(series, torch.zeros_like(series))]
    for order in range(1, _TERMS):
        terms.append(terms[-1] * torch.complex(0 * step, step / order))
    return look_up(cosine_samples(torch.stack(terms), count), angles * (count / math.pi))


def cells_for(size: int) -> int:
    """How many equal steps from 0 to π resolve a series of this length: a size that FFTs like."""
    return _CELLS * max(32, 1 << (size - 1).bit_length())


def chebyshev_slope(series: Tensor) -> Tensor:
    """The coefficients of d/dx Σ bₖ cos kθ, for x = cos θ: as many as were given."""
    size = series.shape[-1]
    k = torch.arange(size, dtype=series.dtype, device=series.device)
    pairs = pad(2 * k * series, (0, 2 - size % 2)).unflatten(-1, (-1, 2))
    return pairs.flip(-2).cumsum(-2).flip(-2).flatten(-2)[..., 1 : size + 1] / (1 + (k == 0))
