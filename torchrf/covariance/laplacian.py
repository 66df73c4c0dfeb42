"""The covariance σ²(−Δ + τ²)^(−α) on a box."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.products import matmul
from torchrf.covariance.base import Covariance
from torchrf.covariance.normal_form import terms
from torchrf.covariance.pairs import Derivative, Pairs
from torchrf.domains import Domain
from torchrf.io import stored

# The sign of a point's mirror image in the wall.
MIRROR = {"periodic": 0, "neumann": 1, "dirichlet": -1}

# Until this time, in units of the period squared, only the nearest image counts; after it, only so many
# Fourier modes.
_IMAGE_TIME = 1 / 640
_MODES = 30
# The earliest time, in units of the side squared. It resolves lags down to 1e-12 of the side.
_FIRST_TIME = 1e-26


@stored(
    "covariance/shifted_laplacian", tensors="tau sigma", numbers="alpha bounds zero_mean", text="boundary"
)
class ShiftedLaplacian(Covariance):
    """K = σ²/Γ(α) ∫ t^(α − 1) exp(−τ²t) p_t(x, y) dt, for the box's heat kernel p, a product over axes.

    The trapezoid rule in ln t converges geometrically. The constant eigenfunction, whose share of p never
    decays, is taken out and added in closed form.
    """

    _event_dims: ClassVar = {"tau": 0, "sigma": 0}
    # Even with periodic ends it neither decays nor has a spectral density, so no stationary method applies.
    stationary = False

    def __init__(
        self,
        tau: Tensor,
        sigma: Tensor,
        alpha: float,
        bounds: tuple[tuple[float, float], ...],
        boundary: str,
        zero_mean: bool,
    ) -> None:
        self.tau, self.sigma, self.alpha = tau, sigma, alpha
        self.bounds, self.boundary, self.zero_mean = bounds, boundary, zero_mean

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def smoothness(self) -> float:
        return self.alpha - len(self.bounds) / 2

    @property
    def periods(self) -> tuple[float, ...]:
        """After which K repeats along each axis: a wall's mirror image doubles the side."""
        return tuple((high - low) * (1 if self.periodic else 2) for low, high in self.bounds)

    def check_dimension(self, dim: int) -> None:
        if dim != len(self.bounds):
            raise ValueError(f"the kernel's box has dimension {len(self.bounds)}, but the points have {dim}")

    def _partials(self, pairs: Pairs, wanted: list[Derivative]) -> list[Tensor]:
        logs, step = self._log_times()

        def block(part: Pairs) -> list[Tensor]:
            part = part.map(lambda points: points.to(precise_dtype(points.device)))
            return [self._integral(part, term, logs, step).to(pairs.x.dtype) for term in wanted]

        return pairs.by_rows(block, len(logs) // 2)

    def _log_times(self) -> tuple[list[float], float]:
        step = min(0.25, 0.55 / math.sqrt(self.alpha))
        first = math.log(_FIRST_TIME * min(self.periods) ** 2)
        last = math.log((40 + 3 * self.alpha) * (max(self.periods) / (2 * math.pi)) ** 2)
        return [first + step * k for k in range(math.ceil((last - first) / step) + 1)], step

    def _integral(self, pairs: Pairs, term: Derivative, logs: list[float], step: float) -> Tensor:
        # The heat kernel is `constant + rest`, kept apart so that nothing cancels at late times.
        constant, mirror = 1.0, MIRROR[self.boundary]
        rest: Any = 0.0
        for axis, ((low, _), period, left, right) in enumerate(
            zip(self.bounds, self.periods, *term, strict=True)
        ):
            heat = (-1) ** right * _heat(pairs.difference(axis), period, left + right, logs)
            if mirror:
                image = (pairs.left(axis) - low) + (pairs.right(axis) - low)
                heat = heat + mirror * _heat(image, period, left + right, logs)
            level = 0.0 if left + right else (1 + mirror) / period
            rest, constant = rest * (level + heat) + constant * heat, constant * level
        log_times = pairs.x.new_tensor(logs)
        tau, sigma = (value.to(rest.dtype)[..., None, None] for value in (self.tau, self.sigma))
        weights = step * torch.exp(
            self.alpha * log_times - math.lgamma(self.alpha) - tau[..., None] ** 2 * log_times.exp()
        )
        # Before the first time only coincident points contribute, as a geometric series.
        decay = self.smoothness - (sum(term[0]) + sum(term[1])) / 2
        total = (weights * rest).sum(-1) + weights[..., 0] * rest[..., 0] / math.expm1(decay * step)
        if constant and not self.zero_mean:
            total = total + constant * tau ** (-2 * self.alpha)
        return sigma**2 * total


def repeats_on(covariance: Covariance, domain: Domain) -> bool:
    """Whether this is a covariance of a periodic domain's own torus, which must not be wrapped round it again."""
    for base in [term.lone_base for term in terms(covariance)]:
        if not (isinstance(base, ShiftedLaplacian) and base.periodic):
            return False
        if not all(map(math.isclose, base.periods, domain.extent)):
            raise ValueError(
                f"the periodic Grid has the sides {domain.extent}, but the kernel's box has {base.periods}"
            )
    return True


def _heat(lag: Tensor, period: float, order: int, logs: list[float]) -> Tensor:
    """A derivative of the heat kernel on a circle, less its constant part, with a last axis of times."""
    early = len([log for log in logs if log < math.log(_IMAGE_TIME * period**2)])
    times = lag.new_tensor(logs).exp()
    lag = (lag - period * torch.round(lag / period))[..., None]
    inverse_width = (2 * times[:early]).rsqrt()
    # The limit spares exp its slow path of underflow.
    scaled = (lag * inverse_width).clamp(-13, 13)
    images = torch.exp(-0.5 * scaled * scaled) * (
        inverse_width ** (order + 1) * (-1) ** order / math.sqrt(2 * math.pi)
    )
    if order:
        previous, hermite = torch.ones_like(scaled), scaled
        for degree in range(1, order):
            previous, hermite = hermite, scaled * hermite - degree * previous
        images = images * hermite
    else:
        images = images - 1 / period
    omega = torch.arange(1, _MODES + 1, dtype=lag.dtype, device=lag.device) * (2 * math.pi / period)
    damping = torch.exp((-(omega[:, None] ** 2) * times[early:]).clamp(min=-100)) * (
        2 / period * omega[:, None] ** order
    )
    return torch.cat([images, matmul(torch.cos(lag * omega + order * math.pi / 2), damping)], -1)
