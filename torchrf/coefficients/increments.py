"""The laws of a process with independent increments, from its law over a unit of time."""

from torch.distributions import Exponential, Gamma, Poisson

from torchrf.coefficients.law import Laplace, Law
from torchrf.coefficients.levy import LevyNoise, VarianceGammaNoise
from torchrf.coefficients.standardized import DistributionLaw


def increment_law(law: Law, duration: float) -> Law | None:
    """The standardised law of the increment over `duration`, if that over a unit of time is `law`.

    Cumulants grow in proportion to time, so the skewness is the law's over √duration, and the excess kurtosis the
    law's over duration. None if the law is not infinitely divisible, or its parts have no closed form.

    Examples:
        >>> from torchrf.coefficients import as_law
        >>> increment_law(as_law("laplace"), 0.25).excess_kurtosis
        12.0
    """
    if law.is_normal:
        return law
    if isinstance(law, LevyNoise):
        return law.over(duration)
    if isinstance(law, Laplace):
        return VarianceGammaNoise(1.0).over(duration)
    source = law.source if isinstance(law, DistributionLaw) else None
    if isinstance(source, Gamma):
        return DistributionLaw(Gamma(source.concentration * duration, 1.0))
    if isinstance(source, Exponential):
        return DistributionLaw(Gamma(source.rate.new_full(source.batch_shape, duration), 1.0))
    if isinstance(source, Poisson):
        return DistributionLaw(Poisson(source.rate * duration))
    return None
