"""Pointwise maps from a Gaussian field's values to the usual inputs of a PDE."""

import math
import statistics
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchrf._core.checks import as_constant, as_positive, as_real, require_finite
from torchrf._core.devices import call_user, move_like, to_precise
from torchrf.errors import warn_accuracy
from torchrf.field import RandomField
from torchrf.io import stored


def _number(value: Any, name: str) -> float:
    tensor = as_constant(value, name)
    if tensor.dim():
        raise ValueError(f"{name} must be one number, got shape {tuple(tensor.shape)}")
    if not math.isfinite(tensor):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(tensor)


@stored("transform/log_normal", numbers="mu sigma [_assumed_std?]")
class LogNormal:
    """a = exp(μ + σ f), a positive coefficient such as a permeability. It keeps the values' shape.

    Args:
        mu: μ, the mean of ln a for a centred field.
        sigma: σ, the standard deviation of ln a for a field of variance 1.

    Examples:
        >>> import torch, torchrf as rf
        >>> rf.data.LogNormal(mu=1.0, sigma=0.5)(torch.tensor([-2.0, 0.0]))
        tensor([1.0000, 2.7183]...)
    """

    _assumed_std: float | None = None

    def __init__(self, mu: float = 0.0, sigma: float = 1.0) -> None:
        self.mu, self.sigma = _number(mu, "mu"), as_positive(sigma, "sigma")

    @classmethod
    def from_moments(cls, mean: float, std: float) -> "LogNormal":
        """The map that gives a this mean and standard deviation, for a centred field of variance 1."""
        variance = math.log1p((as_positive(std, "std") / as_positive(mean, "mean")) ** 2)
        made = cls(math.log(mean) - variance / 2, math.sqrt(variance))
        made._assumed_std = 1.0
        return made

    def __call__(self, values: Any) -> Tensor:
        return (self.mu + self.sigma * as_real(values, "values")).exp()

    def __repr__(self) -> str:
        return f"LogNormal(mu={self.mu:g}, sigma={self.sigma:g})"


@stored("transform/two_phase", numbers="below above threshold [_assumed_std?]")
class TwoPhase:
    """a = `above` where f > threshold, and `below` elsewhere: a medium of two materials, in f's shape.

    Args:
        below: The value of one phase.
        above: That of the other.
        threshold: Where they meet. Default: 0.
        fraction: Instead of a threshold, the expected share of `above`, for a centred field of variance 1.

    Examples:
        >>> import torch, torchrf as rf
        >>> rf.data.TwoPhase(3.0, 12.0)(torch.tensor([-0.4, 0.1]))
        tensor([ 3., 12.]...)
    """

    _assumed_std: float | None = None

    def __init__(
        self,
        below: float = 0.0,
        above: float = 1.0,
        threshold: float | None = None,
        *,
        fraction: float | None = None,
    ) -> None:
        if fraction is not None:
            if threshold is not None:
                raise ValueError("give threshold or fraction, not both")
            if not 0 < _number(fraction, "fraction") < 1:
                raise ValueError(f"fraction must lie between 0 and 1, got {fraction}")
            threshold = -statistics.NormalDist().inv_cdf(fraction)
            # Half lies above the mean at any variance.
            self._assumed_std = None if fraction == 0.5 else 1.0
        self.below, self.above = _number(below, "below"), _number(above, "above")
        self.threshold = 0.0 if threshold is None else _number(threshold, "threshold")

    def __call__(self, values: Any) -> Tensor:
        values = as_real(values, "values")
        return torch.full_like(values, self.below).masked_fill_(values > self.threshold, self.above)

    def __repr__(self) -> str:
        return f"TwoPhase({self.below:g}, {self.above:g}, threshold={self.threshold:g})"


@stored("transform/marginal", objects="distribution", tensors="mean std")
class Marginal:
    """a = F⁻¹(Φ((f − mean) / std)), whose value at every point has the distribution F. It keeps the values' shape.

    The map is monotone, so it keeps the field's rank correlations. It does not keep its covariance.

    Args:
        distribution: F: a torch distribution with `icdf`, a frozen SciPy distribution, or the function F⁻¹.
            SciPy's run on the host and pass no gradients.
        mean: The Gaussian field's mean: a number, or one per node.
        std: Its standard deviation, likewise.

    Examples:
        >>> import torch, torchrf as rf
        >>> rf.data.Marginal(torch.distributions.Uniform(2.0, 4.0))(torch.tensor([0.0, 1.0]))
        tensor([3.0000, 3.6827]...)
    """

    def __init__(self, distribution: Any, mean: Any = 0.0, std: Any = 1.0) -> None:
        if not (
            isinstance(distribution, Distribution) or hasattr(distribution, "ppf") or callable(distribution)
        ):
            raise TypeError(f"distribution must be torch's, SciPy's, or an inverse CDF; got {distribution!r}")
        self.distribution, self.mean, self.std = distribution, as_real(mean, "mean"), as_real(std, "std")
        require_finite(self.mean, "mean")
        if not bool(((self.std > 0) & self.std.isfinite()).all()):
            raise ValueError("std must be positive and finite")
        if isinstance(distribution, Distribution):
            try:
                distribution.icdf(torch.tensor(0.5))
            except NotImplementedError:
                raise ValueError(
                    f"distribution is a {type(distribution).__name__}, for which torch has no inverse CDF; "
                    "give SciPy's, such as scipy.stats.gamma(2.0)"
                ) from None

    def __call__(self, values: Any) -> Tensor:
        values = as_real(values, "values")
        precise = to_precise(values)
        standard = (precise - move_like(self.mean, precise)) / move_like(self.std, precise)
        # Staying off 0 and 1 keeps an unbounded distribution's values finite.
        margin = torch.finfo(precise.dtype).eps
        levels = (torch.erfc(-standard / math.sqrt(2)) / 2).clamp(margin, 1 - margin)
        return move_like(call_user(self._quantiles, levels), values)

    @property
    def _assumed_std(self) -> float | None:
        return float(self.std) if self.std.numel() == 1 else None

    def _quantiles(self, levels: Tensor) -> Tensor:
        if isinstance(self.distribution, Distribution):
            return self.distribution.icdf(levels)
        if hasattr(self.distribution, "ppf"):
            return as_real(self.distribution.ppf(levels.detach().cpu().numpy()), "the quantiles")
        return as_real(self.distribution(levels), "the quantiles")

    def __repr__(self) -> str:
        return f"Marginal({self.distribution!r})"


@torch.no_grad()
def warn_if_variance_differs(transform: Any, field: RandomField) -> None:
    """Warn where one of these maps was set up for a standard deviation that the field misses by over 10%."""
    assumed = transform._assumed_std if isinstance(transform, LogNormal | TwoPhase | Marginal) else None
    if assumed is not None:
        covariance = field.covariance(field.domain.precise.probes(15))
        typical = math.sqrt(float(covariance.diagonal(dim1=-2, dim2=-1).median()))
        if abs(typical - assumed) > 0.1 * assumed:
            warn_accuracy(
                f"{transform!r} assumes a standard deviation of {assumed:g}, but the field's is about {typical:.3g}; "
                f"wrap the kernel in scaled(kernel, {(assumed / max(typical, 1e-150)) ** 2:.3g})"
            )
