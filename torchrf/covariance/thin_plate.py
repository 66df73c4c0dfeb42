"""The profile of Bakhvalov's regularised thin-plate kernel."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf._core.execution import readable
from torchrf.covariance.distances import squared_distance
from torchrf.covariance.families import PolyharmonicProfile
from torchrf.covariance.pairs import Pairs
from torchrf.covariance.profile import Profile
from torchrf.covariance.radial import Radial
from torchrf.errors import ToleranceError, warn_accuracy
from torchrf.io import stored
from torchrf.special.cosine_integral import EULER, cin
from torchrf.special.scales import off_the_pole, power

# In units of 1/ω0. Past the first distance, e^b, two points are more than perfectly correlated. Between the
# two it depends on how the points lie, and that many of them are tried.
_INDEFINITE_SPAN = math.exp(1 - EULER)
_SAFE_SPAN = 1.2
_TRIED_POINTS = 256
# The rounding of c, relative to how much the matrix varies, past which the user is told.
_SWAMPED = 1e-5


@stored("profile/thin_plate", numbers="omega0 exact")
class ThinPlateProfile(Profile):
    """r² (ln r − b) + c, with b and c constant, or varying with r if `exact`."""

    smoothness = 1.0
    trusted = False

    def __init__(self, omega0: float, exact: bool) -> None:
        self.omega0, self.exact = omega0, exact

    def b(self, x: Tensor) -> Tensor:
        """b at the distance x/ω0."""
        return torch.sinc(x / math.pi) + cin(x) - (math.log(self.omega0) + EULER)

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        spline = PolyharmonicProfile(2.0).derivatives(s, orders)
        x = self.omega0 * off_the_pole(s, 0).sqrt() if self.exact else s.new_zeros(())
        b = self.b(x) if self.exact else 1 - math.log(self.omega0) - EULER
        results = []
        for order, value in zip(orders, spline, strict=True):
            if order == 0:
                value = value - b * s + x.cos() / self.omega0**2
            elif order == 1:
                value = value - b - (0.5 if self.exact else 0.0)
            elif self.exact:
                value = _higher_derivative(x, order) * power(s, 1.0 - order)
            results.append(value)
        return results

    def density(self, frequency_squared: Tensor, dim: int) -> Tensor:
        law = PolyharmonicProfile(2.0).density(frequency_squared, dim)
        if self.exact and dim > 1:
            raise ValueError("ThinPlateKernel(exact=True) has a spectral density in dimension 1 only")
        return torch.where(frequency_squared >= self.omega0**2, law, 0.0) if self.exact else law

    def is_limited(self, dim: int) -> bool:
        """Whether it is positive definite only on points of a limited span."""
        return dim > 1 or not self.exact

    def check_rounding(self, values: Tensor, dtype: torch.dtype) -> None:
        """Warn if a matrix of these values loses its variation to the rounding of c."""
        c = self.omega0**-2
        variation, rounding = float(values.max() - values.min()), c * torch.finfo(dtype).eps
        if 0 < _SWAMPED * variation < rounding:
            remedy = "raise omega0" if dtype == torch.float64 else "use float64 (.double()), or raise omega0"
            warn_accuracy(
                f"{dtype} cannot hold ThinPlateKernel's constant c = {c:.3g} beside the rest: it is rounded "
                f"by {rounding:.2g} while the matrix varies by {variation:.2g}; {remedy}"
            )

    def check_definite(self, x: Tensor, values: Tensor) -> None:
        """Refuse points whose matrix of values is indefinite, as seen on the outermost ones."""
        span = float((x.amax(-2) - x.amin(-2)).norm(dim=-1).max())
        if self.is_limited(x.shape[-1]) and span * self.omega0 > _SAFE_SPAN:
            outermost = (x - x.mean(-2, keepdim=True)).norm(dim=-1).reshape(-1, x.shape[-2]).amax(0).argsort()
            tried = outermost[-_TRIED_POINTS:]
            if torch.linalg.eigvalsh(values[..., tried[:, None], tried]).min() < -1e-9 / self.omega0**2:
                raise _too_wide(self.omega0, span)


def _higher_derivative(x: Tensor, order: int) -> Tensor:
    """s^(k − 1) g⁽ᵏ⁾(s) of the exact kernel, from g'' = sin(x) / (2xs) and s d/ds = (x/2) d/dx."""
    # The coefficients of x^(j − 1) times the j-th derivative of the sine.
    terms = [0.5]
    for k in range(2, order):
        pairs = zip([*terms, 0.0], [0.0, *terms], strict=True)
        terms = [((j - 1) / 2 + 1 - k) * same + lower / 2 for j, (same, lower) in enumerate(pairs)]
    sines = [term * x ** (j - 1) * (x + j * math.pi / 2).sin() for j, term in enumerate(terms) if j]
    return sum(sines, terms[0] * torch.sinc(x / math.pi))


@stored("covariance/thin_plate")
class ThinPlate(Radial):
    """The thin-plate covariance, which refuses points too far apart for it to be positive definite."""

    profile: ThinPlateProfile

    def _values(self, pairs: Pairs) -> Tensor:
        s = squared_distance(pairs, self.lengthscale)
        if self.profile.is_limited(pairs.dim) and readable(s) and s.numel():
            span = math.sqrt(s.detach().max())
            if span * self.profile.omega0 > _INDEFINITE_SPAN:
                raise _too_wide(self.profile.omega0, span)
        return self.profile(s)[0]


def _too_wide(omega0: float, span: float) -> ToleranceError:
    return ToleranceError(
        f"ThinPlateKernel with omega0={omega0:g} is not positive definite on points that span {span:.4g} or "
        f"more; lower omega0 below {0.1 / span:.1g}, rescale the points, or use PolyharmonicKernel(2)"
    )
