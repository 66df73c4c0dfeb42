"""Stationary covariances that are products over the axes: GPyTorch's periodic, cosine and spectral mixture."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchrf.covariance.base import Covariance, check_axes, per_axis
from torchrf.covariance.pairs import Derivative, Pairs, product, product_rule, total
from torchrf.io import stored
from torchrf.special.scales import LOG2_E


class Separable(Covariance):
    """Π_i h_i(x_i − y_i)."""

    def _factor(self, lag: Tensor, axis: int, order: int) -> list[Tensor]:
        """h_axis and its derivatives up to `order`."""
        raise NotImplementedError

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        factors = [
            self._factor(
                pairs.difference(axis), axis, max([left[axis] + right[axis] for left, right in terms])
            )
            for axis in range(pairs.dim)
        ]
        results = []
        for left, right in terms:
            value = product([factor[a + b] for factor, a, b in zip(factors, left, right, strict=True)])
            results.append(-value if sum(right) % 2 else value)
        return results


def _cosine_derivatives(lag: Tensor, rate: Tensor, order: int) -> list[Tensor]:
    """cos(rate · lag) and its derivatives up to `order`."""
    angle = lag * rate
    cycle = [angle.cos(), angle.sin()] if order else [angle.cos()]
    return cycle[:1] + [cycle[k % 2] * ((-1) ** ((k + 1) // 2) * rate**k) for k in range(1, order + 1)]


@stored("covariance/periodic", tensors="lengthscale period")
class Periodic(Separable):
    """exp(−2 Σ sin²(π τ_i / p_i) / ℓ_i), for a lengthscale and a period of shape (*batch, 1 or d)."""

    _event_dims: ClassVar = {"lengthscale": 1, "period": 1}

    def __init__(self, lengthscale: Tensor, period: Tensor) -> None:
        self.lengthscale, self.period = lengthscale, period

    def check_dimension(self, dim: int) -> None:
        check_axes("lengthscales", self.lengthscale.shape[-1], dim)
        check_axes("periods", self.period.shape[-1], dim)

    def _factor(self, lag: Tensor, axis: int, order: int) -> list[Tensor]:
        scale = per_axis(self.lengthscale, axis).to(lag.dtype)
        rate = math.pi / per_axis(self.period, axis).to(lag.dtype)
        results = [((lag * rate).sin().square() * (-2 * LOG2_E / scale)).exp2()]
        # The exponent is (cos(2 rate τ) − 1) / ℓ, and h' = exponent' h.
        slopes = _cosine_derivatives(lag, 2 * rate, order) if order else []
        for n in range(order):
            results.append(
                total([math.comb(n, j) * slopes[j + 1] * results[n - j] for j in range(n + 1)]) / scale
            )
        return results


@stored("covariance/cosine", tensors="period")
class Cosine(Separable):
    """cos(π τ / p) in one dimension, for a period of shape (*batch, 1)."""

    _event_dims: ClassVar = {"period": 1}

    def __init__(self, period: Tensor) -> None:
        self.period = period

    def check_dimension(self, dim: int) -> None:
        if dim != 1:
            raise ValueError(
                f"CosineKernel is not positive definite in dimension {dim}, only in dimension 1; "
                "give it one axis with active_dims"
            )

    def _factor(self, lag: Tensor, axis: int, order: int) -> list[Tensor]:
        return _cosine_derivatives(lag, math.pi / per_axis(self.period, axis).to(lag.dtype), order)


@stored("covariance/spectral_mixture", tensors="weights means scales")
class SpectralMixture(Separable):
    """Π_i Σ_q w_q exp(−2π² σ_qi² τ_i²) cos(2π μ_qi τ_i), as GPyTorch computes it.

    The weights are (*batch, q); the means and scales are (*batch, q, d).
    """

    _event_dims: ClassVar = {"weights": 1, "means": 2, "scales": 2}

    def __init__(self, weights: Tensor, means: Tensor, scales: Tensor) -> None:
        self.weights, self.means, self.scales = weights, means, scales

    def check_dimension(self, dim: int) -> None:
        if self.means.shape[-1] != dim:
            raise ValueError(
                f"the kernel has ard_num_dims={self.means.shape[-1]}, but the points have dimension {dim}"
            )

    def _factor(self, lag: Tensor, axis: int, order: int) -> list[Tensor]:
        components = []
        for q in range(self.weights.shape[-1]):
            rate = 2 * math.pi * per_axis(self.means[..., q, :], axis).to(lag.dtype)
            precision = (2 * math.pi * per_axis(self.scales[..., q, :], axis).to(lag.dtype)) ** 2
            gaussian = [per_axis(self.weights, q) * (lag * lag * (-LOG2_E / 2 * precision)).exp2()]
            for n in range(order):
                gaussian.append(-precision * (lag * gaussian[n] + n * gaussian[n - 1]))
            components.append(product_rule(gaussian, _cosine_derivatives(lag, rate, order)))
        return [total(same) for same in zip(*components, strict=True)]

    def _density(self, omega: Tensor) -> Tensor:
        centre, width = [2 * math.pi * p.to(omega.dtype).unsqueeze(-3) for p in (self.means, self.scales)]
        omega = omega.unsqueeze(-2)
        gaussian = total([torch.exp(-(((omega + sign * centre) / width) ** 2) / 2) for sign in (-1, 1)])
        weights = self.weights[..., None, :, None]
        return (weights * gaussian / (width * math.sqrt(8 * math.pi))).sum(-2).prod(-1)
