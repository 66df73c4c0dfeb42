"""Covariances of the angle between two points: the sphere's Matérn kernel, and finite Legendre series."""

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.devices import move_like, precise_dtype
from torchrf._core.products import matmul
from torchrf.covariance.base import Covariance
from torchrf.covariance.normal_form import factors
from torchrf.covariance.outputs import scalar_part
from torchrf.covariance.pairs import Derivative, Pairs, product, total
from torchrf.covariance.profile import Profile
from torchrf.covariance.radial import Radial
from torchrf.domains.sphere import require_on_sphere
from torchrf.io import stored
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import add_indices, unit_index
from torchrf.special.legendre import chebyshev_slope, cosine_sum
from torchrf.special.sphere_matern import sphere_matern
from torchrf.special.tables import differentiated


class Zonal(Covariance):
    """g(|u − v|²) at the directions u = x/|x| and v = y/|y|. It is constant along rays, so its gradient is tangent."""

    stationary = False

    def _profile(self, pairs: Pairs) -> Profile:
        raise NotImplementedError

    def check_dimension(self, dim: int) -> None:
        if dim != 3:
            raise ValueError(
                f"a kernel of the sphere needs points (n, 3) on its surface, but they have dimension {dim}; "
                "torchrf.from_lonlat(lon, lat, radius) makes such points from degrees"
            )

    def _partials(self, pairs: Pairs, terms: list[Derivative]) -> list[Tensor]:
        dtype, pairs = pairs.x.dtype, pairs.map(lambda x: x.to(precise_dtype(x.device)))
        radial, units = Radial(self._profile(pairs), pairs.x.new_ones(1)), pairs.map(lambda x: x / _norm(x))
        if terms == [((0, 0, 0),) * 2]:
            return [radial.values(units).to(dtype)]
        lefts = {index: _chain_rule(pairs.x, index) for index, _ in terms}
        rights = {index: _chain_rule(pairs.y, index) for _, index in terms}
        inner = radial.partials(units, [(a, b) for i, j in terms for a in lefts[i] for b in rights[j]])

        def from_right(a: MultiIndex, j: MultiIndex) -> Tensor:
            return total([inner[a, b] * (v if pairs.paired else v.mT) for b, v in rights[j].items()])

        return [total([u * from_right(a, j) for a, u in lefts[i].items()]).to(dtype) for i, j in terms]


def _norm(x: Tensor) -> Tensor:
    """`(..., n, 1)`, rounded alike for equal points wherever they stand."""
    return total([column * column for column in x.split(1, -1)]).clamp(min=torch.finfo(x.dtype).tiny).sqrt()


def _chain_rule(x: Tensor, index: MultiIndex) -> dict[MultiIndex, Tensor]:
    """∂^index of h(x/|x|) as Σ weight · ∂^a h, with weights `(..., n, 1)`.

    After k derivatives each weight is a polynomial in u over |x|ᵏ, and |x| ∂ᵢ = ∂/∂uᵢ − uᵢ (u·∇ + k).
    """
    zero, axes = (0, 0, 0), [unit_index(axis, 3) for axis in range(3)]
    terms: dict[tuple[MultiIndex, MultiIndex], float] = {(zero, zero): 1.0}
    for k, i in enumerate([axis for axis, order in enumerate(index) for _ in range(order)]):
        lower, terms = terms, {}
        for (a, powers), weight in lower.items():
            raised = add_indices(powers, axes[i])
            steps = [(add_indices(a, axes[i]), powers, 1), (a, raised, -k - sum(powers))]
            steps += [(a, add_indices(powers, unit_index(i, 3, -1)), powers[i])]
            steps += [(add_indices(a, axis), add_indices(raised, axis), -1) for axis in axes]
            for b, monomial, factor in steps:
                if factor:
                    terms[b, monomial] = terms.get((b, monomial), 0.0) + factor * weight
    weights: dict[MultiIndex, list[Tensor]] = {}
    norm = _norm(x)
    u, scale = (x / norm).split(1, -1), norm ** -sum(index)
    for (a, powers), weight in terms.items():
        columns = [u[axis] for axis, power in enumerate(powers) for _ in range(power)]
        weights.setdefault(a, []).append(product([weight * scale, *columns]))
    return {a: total(parts) for a, parts in weights.items()}


@stored("covariance/sphere_matern", tensors="lengthscale", numbers="nu radius?")
class SphereMatern(Zonal):
    """The spectrum (2ν R²/ℓ² + l(l + 1))^(−ν − 1) at unit variance, for ℓ `(*batch, 1)`. R is None if unknown."""

    _event_dims: ClassVar = {"lengthscale": 1}

    def __init__(self, nu: float, lengthscale: Tensor, radius: float | None) -> None:
        self.nu, self.lengthscale, self.radius = nu, lengthscale, radius

    @property
    def smoothness(self) -> float:
        return self.nu

    def _profile(self, pairs: Pairs) -> Profile:
        radius = self.radius or _radius_of(pairs.x)
        return _MaternProfile(self.nu, 2 * self.nu * (radius / self.lengthscale[..., 0].to(pairs.x)) ** 2)


def _radius_of(x: Tensor) -> Tensor:
    """To six digits, so that all blocks of a matrix agree on it although their points are rounded."""
    first = torch.cat([x.detach().flatten(0, -2)[:1], x.new_ones(1, 3)])[0]
    radius = _norm(first)[0]
    digit = 10 ** (radius.log10().floor() - 5)
    return (radius / digit).round() * digit


class _MaternProfile(Profile):
    _event_dims: ClassVar = {"rate": 0}

    def __init__(self, nu: float, rate: Tensor) -> None:
        self.nu, self.rate = nu, rate

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        return [sphere_matern(s, self.nu, self.rate, order) for order in orders]

    def sensitivity(self, s: Tensor, order: int, value: Tensor) -> Tensor:
        return sphere_matern(s, self.nu, self.rate, order, slope=True)


class CosineSeries(Zonal):
    """Σ bₖ cos kθ in the angle θ between the points, for b `(*batch, k)`."""

    _event_dims: ClassVar = {"series": 1}

    def __init__(self, series: Tensor) -> None:
        self.series = series

    def _profile(self, pairs: Pairs) -> Profile:
        return _SeriesProfile(self.series)


class _SeriesProfile(Profile):
    _event_dims: ClassVar = {"series": 1}
    analytic = True

    def __init__(self, series: Tensor) -> None:
        self.series = series

    def derivatives(self, s: Tensor, orders: Sequence[int]) -> list[Tensor]:
        # The angle has no derivative at s = 0, so autograd is given two terms of Taylor's series instead.
        further, series = 2 * differentiated(s), [self.series]
        for _ in range(max(orders) + further):
            series.append(chebyshev_slope(series[-1]) / -2)
        angles = 2 * (s.detach().sqrt() / 2).clamp(max=1).asin()
        found = {
            k: cosine_sum(series[k], angles) for k in {k + j for k in orders for j in range(further + 1)}
        }
        steps = [(s - s.detach()) ** j / math.factorial(j) for j in range(1, further + 1)]
        return [total([found[k], *[found[k + j] * step for j, step in enumerate(steps, 1)]]) for k in orders]


def lives_on_sphere(covariance: Covariance) -> bool:
    """Whether a factor of it is a kernel of the sphere, at the points as they are given."""
    return any(isinstance(base, Zonal) and not maps for base, maps, _ in factors(scalar_part(covariance)))


def require_sphere_points(covariance: Covariance, points: Callable[[], Tensor], name: str = "x") -> None:
    """Refuse points `(n, d)` that a kernel of the sphere in this covariance does not find all on one sphere."""
    for factor in factors(scalar_part(covariance)):
        if isinstance(factor.base, SphereMatern):
            x = move_like(points().detach(), factor.base.lengthscale)
            if factor.maps:
                x = matmul(x, factor.matrix(x.new_ones(x.shape[-1]).diag()).mT)
            require_on_sphere(x, factor.base.radius, name)
