"""The convolution of a radial profile with itself, by quadrature.

In polar coordinates it is a double integral in any dimension. Tanh-sinh rules (Takahasi and Mori, 1974) take both,
between breaks at the integrand's kinks, and the results go into a table over the distance. A derivative in s = r²
is the same integral two dimensions higher, so no table is ever differentiated.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import eager, readable
from torchrf._core.memory import chunks
from torchrf.covariance.profile import Profile
from torchrf.io import stored
from torchrf.special.constants import constant
from torchrf.special.hankel import sphere_area
from torchrf.special.scales import off_the_pole, power
from torchrf.special.tables import PIECES, differentiated, look_up, sample_positions, tabulate

# Tables run along t = r / (1 + r). The kinks of a compact profile's square, at r = 1 and 2, end cells.
_CELLS = 18
# Nodes in the radius and the angle: for a table that is built once, and for one built at each training step.
_FINE = (65, 49)
_QUICK = (49, 33)
_REACH = 3.0
_UNCONVERGED = 1e-4


def _tanh_sinh(count: int) -> Tensor:
    """Nodes and weights on (0, 1), for integrands that are singular at the ends."""
    x = torch.linspace(-_REACH, _REACH, count, dtype=torch.float64, device="cpu")
    y = math.pi * x.sinh()
    return torch.stack([y.sigmoid(), (x[1] - x[0]) * math.pi * x.cosh() * y.sigmoid() * (-y).sigmoid()])


def _self_convolution(profile: Profile, order: int, dim: int, r: Tensor) -> Tensor:
    """(f * f)(r) in `dim` dimensions, (*batch, n), for f = g⁽ᵏ⁾ of the squared distance and r (n, 1).

    It is twice the integral over the half-space nearer one centre, in polar coordinates (ρ, θ) about it.
    """

    def f(squared: Tensor) -> Tensor:
        return profile(squared, (order,))[0]

    compact, (radial_nodes, angular_nodes) = profile.compact, _FINE if profile.is_fixed else _QUICK
    breaks = (
        torch.cat([0 * r, r / 2, (1 - r).abs(), 1 + 0 * r] + ([] if compact else [1 + r]), -1).sort().values
    )
    breaks = breaks.clamp(max=1.0) if compact else breaks
    nodes, weights = constant(r, _tanh_sinh, radial_nodes)
    widths = breaks.diff().unsqueeze(-1)
    rho, weight = (breaks[:, :-1, None] + widths * nodes).flatten(1), (widths * weights).flatten(1)
    if not compact:
        rho = torch.cat([rho, breaks[:, -1:] / nodes], -1)
        weight = torch.cat([weight, breaks[:, -1:] * weights / nodes**2], -1)
    rho = rho.clamp(min=1e-100)
    if dim == 1:
        ring = f((r + rho) ** 2) + f((r - rho) ** 2) * (rho < r / 2)
    else:
        first = (r / (2 * rho)).clamp(max=1.0).acos()
        last = ((rho**2 + r**2 - 1) / (2 * rho * r)).clamp(-1.0, 1.0).acos() if compact else math.pi
        nodes, weights = constant(r, _tanh_sinh, angular_nodes)
        arc = (last - first).clamp(min=0.0)
        theta = first.unsqueeze(-1) + arc.unsqueeze(-1) * nodes
        squared = ((rho - r) ** 2).unsqueeze(-1) + (4 * rho * r).unsqueeze(-1) * (theta / 2).sin() ** 2
        measure = weights * theta.sin() ** (dim - 2) if dim > 2 else weights
        ring = (
            (f(squared.flatten(1)).unflatten(-1, theta.shape[1:]) * measure).sum(-1)
            * arc
            * sphere_area(dim - 1)
        )
    return 2 * (weight * rho ** (dim - 1) * f(rho**2) * ring).sum(-1)


def _table(profile: Profile, dim: int, order: int, pole: float, like: Tensor) -> Tensor:
    """t^pole h⁽ᵏ⁾ for h = g * g. In s, h⁽ᵏ⁾ = (−π)^(−k) g⁽ᵏ⁾ * g⁽ᵏ⁾, convolved in d + 2k dimensions."""
    positions = constant(like, sample_positions, 2 * _CELLS // 3 if profile.compact else _CELLS)
    t = positions.flatten() / _CELLS
    r = (t / (1 - t)).unsqueeze(-1)
    blocks = chunks(len(r), 16 * math.prod(_FINE), r.device)
    values = torch.cat([_self_convolution(profile, order, dim + 2 * order, r[rows]) for rows in blocks], -1)
    return tabulate((values * t**pole / (-math.pi) ** order).unflatten(-1, positions.shape))


def _fixed_table(kind: type[Profile], fields: tuple, dim: int, order: int, pole: float) -> Tensor:
    return _table(kind(**dict(fields)), dim, order, pole, torch.zeros((), dtype=torch.float64, device="cpu"))


@stored("profile/convolved", objects="base", numbers="dim compact", caches="tables_cache")
class ConvolvedProfile(Profile):
    """g * g in `dim` dimensions. A compact one is shrunk by half, so that its support has radius 1 again."""

    def __init__(self, base: Profile, dim: int) -> None:
        self.base, self.dim, self.compact = base, dim, base.compact
        self.tables_cache: dict[tuple, Tensor] | None = None

    @property
    def smoothness(self) -> float:
        # Beyond the second figure, derivatives of the smoother are not integrable at the edge of its support.
        return min(2 * self.base.smoothness + self.dim / 2, (self.base.edge_order + 0.51) / 2)

    def require_square_integrable(self, like: Tensor) -> None:
        if readable(like):
            radii = like.new_tensor([[1.0, 1e8]], dtype=precise_dtype(like.device))
            with torch.no_grad():
                shells = self.base(radii**2)[0] ** 2 * radii**self.dim
                peak = self.base(0 * radii)[0][..., 0] ** 2
            if bool((shells[..., 1] > _UNCONVERGED * peak).any()):
                raise ValueError(
                    f"smoother must be square integrable in dimension {self.dim}, but decays too slowly"
                )

    def __call__(self, s: Tensor, orders: Sequence[int] = (0,)) -> list[Tensor]:
        return (
            [self._taylor(s, order) for order in orders] if differentiated(s) else self.derivatives(s, orders)
        )

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        stretch = 2.0 if self.compact else 1.0
        r = stretch * off_the_pole(s.to(precise_dtype(s.device)), 0).sqrt()
        t = r / (1 + r)
        results = []
        for order in orders:
            # A pole at r = 0 is taken out of the table. The chain rule cancels at least this much of it.
            nu = 2 * self.base.smoothness + self.dim / 2
            pole = 2 * (order - math.ceil(nu) + 1) if order >= nu else 0
            position = (t * _CELLS * PIECES).clamp(max=_CELLS * PIECES - 1e-9)
            value = look_up(self._table(order, pole, t), position) * stretch ** (2 * order)
            value = value * power(t, -pole) * s.sign() if pole else value
            results.append((value * (s < 1) if self.compact else value).to(s.dtype))
        return results

    def _table(self, order: int, pole: float, like: Tensor) -> Tensor:
        if self.base.is_fixed:
            fields = tuple(vars(self.base).items())
            kind: type = type(self.base)
            return constant(like, _fixed_table, kind, fields, self.dim, order, pole)
        if not eager():
            return _table(self.base, self.dim, order, pole, like)
        tables = self.tables_cache = self.tables_cache or {}
        key = (order, torch.is_grad_enabled(), torch.is_inference_mode_enabled())
        if key not in tables:
            tables[key] = _table(self.base, self.dim, order, pole, like)
        return tables[key]
