"""Lévy white noise: laws that follow the volume of a cell, so that fields stay non-Gaussian as cells shrink."""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_real, require_finite
from torchrf._core.devices import move, move_like, precise_device, precise_dtype, to_precise
from torchrf._core.execution import readable
from torchrf.coefficients.law import Law, Normal, in_blocks
from torchrf.coefficients.standardized import require_batch_fits
from torchrf.io import stored
from torchrf.special.bessel import log_bessel_integral


@stored("law/levy", tensors="intensity skew", numbers="batch_shape", mixed="_volumes")
class LevyNoise(Law):
    """X = skew (G − s) + √G N on a cell, for a Gaussian N and a clock G of mean and variance s.

    The clocks of disjoint cells add up, and s = intensity · volume. The coefficient is X / √(s (1 + skew²)).
    """

    needs_cells = True
    # The clock's third and fourth cumulants, over s.
    _clock_cumulants: ClassVar[tuple[float, float]]

    def __init__(self, intensity: float | Tensor, skew: float | Tensor = 0.0) -> None:
        self.intensity, self.skew = as_real(intensity, "intensity"), as_real(skew, "skew")
        # MCMC switches validation off, so that a diverging trajectory is rejected rather than fatal.
        if dist.is_validation_enabled():
            require_finite(self.intensity, "intensity")
            require_finite(self.skew, "skew")
            if readable(self.intensity) and not (self.intensity > 0).all():
                raise ValueError(f"intensity must be positive, got {intensity}")
        self.batch_shape = broadcast_shapes(self.intensity.shape, self.skew.shape)
        self._volumes: float | Tensor = 1.0

    @property
    def skewness(self) -> float | Tensor:
        size, skew = self._parameters()
        third = 3 * skew + self._clock_cumulants[0] * skew**3
        return _plain(third / (size.sqrt() * (1 + skew**2) ** 1.5))

    @property
    def excess_kurtosis(self) -> float | Tensor:
        (size, skew), (third, fourth) = self._parameters(), self._clock_cumulants
        return _plain((3 + 6 * third * skew**2 + fourth * skew**4) / (size * (1 + skew**2) ** 2))

    def on_cells(self, volumes: float | Tensor | None) -> Law:
        if volumes is None:
            raise ValueError(
                f"coefficients: {self.name} noise lives on cells, so it needs method 'convolution' or 'haar'"
            )
        law = copy.copy(self)
        law._volumes = volumes
        return law

    def over(self, duration: float) -> Law:
        """The law on the same cells over a span of time, for noise that is white in time too."""
        return self.on_cells(self._volumes * duration)

    def sample(
        self, shape: Sequence[int], dtype: torch.dtype, device: torch.device, generator: Generator | None
    ) -> Tensor:
        require_batch_fits(self, shape[:-1])
        size, skew = (move(value.detach(), device, dtype) for value in self._parameters())
        if self.batch_shape.numel() != 1:
            return self._draw(shape, size, skew, generator)
        size, skew = size.flatten(), skew.flatten()
        return in_blocks(lambda block: self._draw(block, size, skew, generator), shape, dtype, device)

    def distribution(self, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        """With volumes `(m,)`, the batch shape ends in m."""
        size, skew = (move(value, device, dtype) for value in self._parameters())
        if not isinstance(self._volumes, Tensor):
            size, skew = size.squeeze(-1), skew.squeeze(-1)
        return _CellDistribution(type(self), size, skew, broadcast_shapes(size.shape, skew.shape))

    def joint(self, count: int, dtype: torch.dtype, device: torch.device) -> dist.TorchDistribution:
        size, skew = (move(value, device, dtype) for value in self._parameters())
        return _CellDistribution(type(self), size, skew, (*self.batch_shape, count)).to_event(1)

    def _unreached(self) -> Sequence[Tensor]:
        return self.intensity, self.skew

    def _parameters(self) -> tuple[Tensor, Tensor]:
        """s and the skew, with a last axis for the coefficients."""
        device = self._volumes.device if isinstance(self._volumes, Tensor) else self.intensity.device
        intensity, skew = (
            move(value, precise_device(device), torch.float64).unsqueeze(-1)
            for value in (self.intensity, self.skew)
        )
        return intensity * self._volumes, skew

    @classmethod
    def _draw(cls, shape: Sequence[int], size: Tensor, skew: Tensor, generator: Generator | None) -> Tensor:
        clock = cls._relative_clock(shape, size, generator)
        normal, norm = Normal().sample(shape, size.dtype, size.device, generator), (1 + skew**2).rsqrt()
        return (normal * clock.sqrt() * norm).addcmul(clock - 1, skew * size.sqrt() * norm)

    @staticmethod
    def _relative_clock(shape: Sequence[int], size: Tensor, generator: Generator | None) -> Tensor:
        """Draws of G / s."""
        raise NotImplementedError

    @staticmethod
    def _log_density(y: Tensor, size: Tensor, skew: Tensor) -> Tensor:
        """That of skew G + √G N."""
        raise NotImplementedError


@stored("law/variance_gamma")
class VarianceGammaNoise(LevyNoise):
    """White noise made of jumps, with a Gamma clock; for `coefficients=` with `"convolution"` or `"haar"`.

    On a cell it is skew (G − s) + √G N, standardised, where G ~ Gamma(s, 1) and s = intensity · volume. Without
    skew its excess kurtosis is 3 / s, and s = 1 is the Laplace law. The density has a pole once s ≤ 1/2, so for
    inference `NormalInverseGaussianNoise` is the better choice.

    Args:
        intensity: About the number of large jumps per unit volume. The field tends to a Gaussian as it grows.
        skew: Positive values favour upward jumps. Both are numbers, or tensors `(*batch,)` with one for each path.

    Examples:
        >>> VarianceGammaNoise(intensity=100.0).on_cells(0.01).excess_kurtosis
        3.0
    """

    name = "variance-gamma"
    _clock_cumulants = (2.0, 6.0)

    @staticmethod
    def _relative_clock(shape: Sequence[int], size: Tensor, generator: Generator | None) -> Tensor:
        return torch._standard_gamma(size.expand(shape), generator=generator) / size

    @staticmethod
    def _log_density(y: Tensor, size: Tensor, skew: Tensor) -> Tensor:
        rate, log_c = 1 + skew**2 / 2, (y.square() / 2).clamp(min=torch.finfo(y.dtype).tiny).log()
        integral = log_bessel_integral(*torch.broadcast_tensors(size - 0.5, rate, log_c))
        return integral - rate + skew * y - size.lgamma() - math.log(2 * math.pi) / 2


@stored("law/normal_inverse_gaussian")
class NormalInverseGaussianNoise(LevyNoise):
    """White noise made of jumps, with a smooth density; for `coefficients=` with `"convolution"` or `"haar"`.

    On a cell it is skew (G − s) + √G N, standardised, where G is inverse Gaussian with mean and variance
    s = intensity · volume. Without skew its excess kurtosis is 3 / s.

    Args:
        intensity: About the number of large jumps per unit volume. The field tends to a Gaussian as it grows.
        skew: Positive values favour upward jumps. Both are numbers, or tensors `(*batch,)` with one for each path.

    Examples:
        >>> NormalInverseGaussianNoise(intensity=50.0).on_cells(0.01).excess_kurtosis
        6.0
    """

    name = "normal inverse Gaussian"
    _clock_cumulants = (3.0, 15.0)

    @staticmethod
    def _relative_clock(shape: Sequence[int], size: Tensor, generator: Generator | None) -> Tensor:
        # Michael, Schucany and Haas: one of the two roots, which are reciprocal, of a χ² equation.
        w = Normal().sample(shape, size.dtype, size.device, generator).square() / (2 * size)
        large = 1 + w + w.sqrt() * (w + 2).sqrt()
        # The large root is rare, so the choice needs the finest uniform numbers.
        uniform = torch.rand(w.shape, dtype=precise_dtype(w.device), device=w.device, generator=generator)
        return torch.where(uniform.to(w.dtype) * (1 + large) < 1, large, large.reciprocal())

    @staticmethod
    def _log_density(y: Tensor, size: Tensor, skew: Tensor) -> Tensor:
        alpha, radius = (1 + skew**2).sqrt(), torch.hypot(y, size)
        exponent = size + skew * y - alpha * radius
        return (size * alpha / (math.pi * radius)).log() + _log_scaled_k1(alpha * radius) + exponent


@stored("distribution/levy_cell", objects="family", tensors="size skew")
class _CellDistribution(dist.TorchDistribution):
    """The standardised noise on a cell with s = `size`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real

    def __init__(self, family: type[LevyNoise], size: Tensor, skew: Tensor, batch_shape: Any) -> None:
        self.family, self.size, self.skew = family, size, skew
        super().__init__(torch.Size(batch_shape), validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.size.new_zeros(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.size.new_ones(self.batch_shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_CellDistribution":
        return _CellDistribution(self.family, self.size, self.skew, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.family._draw(self.shape(torch.Size(sample_shape)), self.size, self.skew, None)

    def log_prob(self, value: Tensor) -> Tensor:
        z, size, skew = (to_precise(part) for part in (value, self.size, self.skew))
        spread = (size * (1 + skew**2)).sqrt()
        density = self.family._log_density(z * spread + skew * size, size, skew) + spread.log()
        return move_like(density, value).expand(broadcast_shapes(value.shape, self.batch_shape))


def _log_scaled_k1(x: Tensor) -> Tensor:
    """ln(eˣ K₁(x)). Torch's has no gradient, so a Taylor polynomial about x itself supplies the first two."""
    at = x.detach()
    k1 = torch.special.scaled_modified_bessel_k1(at)
    ratio, step = torch.special.scaled_modified_bessel_k0(at) / k1, x - at
    slope, curvature = 1 - ratio - 1 / at, 1 - ratio * (ratio + 1 / at) + at**-2
    return k1.log() + step * (slope + step * curvature / 2)


def _plain(figure: Tensor) -> float | Tensor:
    return float(figure.detach()) if figure.numel() == 1 else figure
