"""Radial covariances g(Σ (x_i − y_i)² / ℓ_i²), and the one mechanism for all their derivatives."""

import functools
import itertools
import math
from typing import ClassVar

import torch
from torch import Tensor

from torchrf._tensors import precise_dtype
from torchrf.kernels.covariance import Covariance, check_axes, per_axis
from torchrf.kernels.pairs import Form, Pairs, product, total
from torchrf.kernels.profile import Profile
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import add_indices, unit_index
from torchrf.special.tables import differentiated

# A derivative in the lag x − y with constant coefficients.
LagForm = tuple[tuple[MultiIndex, float], ...]
# For each k, the factor of g⁽ᵏ⁾ in such a derivative: its monomials in (u_1, .., u_d, s), where
# u = (x − y) / ℓ, each with a coefficient that is a sum of numbers times powers of 1/ℓ.
Plan = dict[int, dict[MultiIndex, dict[MultiIndex, float]]]


class Radial(Covariance):
    """A profile of the distance, measured in lengthscales (*batch, 1 or d)."""

    _event_dims: ClassVar = {"lengthscale": 1}

    def __init__(self, profile: Profile, lengthscale: Tensor) -> None:
        self.profile, self.lengthscale = profile, lengthscale

    @property
    def smoothness(self) -> float:
        return self.profile.smoothness

    @property
    def trusted(self) -> bool:
        return self.profile.trusted

    @property
    def drift_degree(self) -> int:
        return self.profile.drift_degree

    def check_dimension(self, dim: int) -> None:
        check_axes("lengthscales", self.lengthscale.shape[-1], dim)
        self.profile.check_dimension(dim)

    def support(self, dim: int) -> Tensor | None:
        return self.lengthscale.expand(*self.batch_shape, dim) if self.profile.compact else None

    def _density(self, omega: Tensor) -> Tensor:
        dim = omega.shape[-1]
        scales = self.lengthscale.to(omega.dtype).unsqueeze(-2)
        volume = scales[..., 0] ** dim if scales.shape[-1] == 1 else scales.prod(-1)
        return volume * self.profile.density((omega * scales).square().sum(-1), dim)

    def _values(self, pairs: Pairs) -> Tensor:
        return self.profile(squared_distance(pairs, self.lengthscale.to(pairs.x.dtype)))[0]

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        lag_forms = [_in_the_lag(form) for form in forms]
        dtype = pairs.x.dtype
        if max([sum(index) for form in lag_forms for index, _ in form]) > 4:
            # Near r = 0, high derivatives of g pass the range of float32.
            pairs = pairs.map(lambda points: points.to(precise_dtype(points.device)))
        scales = self.lengthscale.to(pairs.x.dtype)
        make_plan = _plan if torch.compiler.is_compiling() else _cached_plan
        plans = {form: make_plan(form, scales.shape[-1] == 1) for form in lag_forms}
        inverse = [per_axis(scales, axis).reciprocal() for axis in range(scales.shape[-1])]
        s = squared_distance(pairs, scales)
        used = {
            axis for plan in plans.values() for terms in plan.values() for m in terms for axis in _axes(m)
        }
        lags = [
            pairs.difference(axis) * inverse[axis % len(inverse)] if axis in used else s
            for axis in range(pairs.dim)
        ]
        monomials, factors = _Powers([*lags, s]), _Powers(inverse)
        orders = sorted({order for plan in plans.values() for order in plan})
        slopes = dict(zip(orders, self.profile(s, orders), strict=True))
        results = {
            form: _evaluate(plan, slopes, monomials, factors).to(dtype) for form, plan in plans.items()
        }
        return [results[form] for form in lag_forms]


def squared_distance(pairs: Pairs, lengthscale: Tensor) -> Tensor:
    """Σ (x_i − y_i)² / ℓ_i², from exact differences."""
    weights = lengthscale.pow(-2)
    shared = weights.shape[-1] == 1
    reuse = not differentiated(pairs.x, pairs.y)
    if shared and reuse:
        s = pairs.difference(0).square_()
        for axis in range(1, pairs.dim):
            lag = pairs.difference(axis)
            s.addcmul_(lag, lag)
        weight = per_axis(weights, 0)
        return s * weight if weights.dim() > 1 or differentiated(weights) else s.mul_(weight)
    s = None
    for axis in range(pairs.dim):
        lag, weight = pairs.difference(axis), per_axis(weights, axis)
        square = lag.square_() if reuse else lag * lag
        s = square * weight if s is None else torch.addcmul(s, square, weight)
    assert s is not None
    return s


def _axes(index: MultiIndex) -> list[int]:
    return [axis for axis, order in enumerate(index) if order]


class _Powers:
    """Products of powers of some tensors, each computed once."""

    def __init__(self, bases: list[Tensor]) -> None:
        self.known = {unit_index(axis, len(bases)): base for axis, base in enumerate(bases)}

    def get(self, index: MultiIndex) -> Tensor:
        if index not in self.known:
            axis = _axes(index)[-1]
            last = unit_index(axis, len(index), index[axis] if len(_axes(index)) > 1 else index[axis] // 2)
            rest = tuple([whole - part for whole, part in zip(index, last, strict=True)])
            self.known[index] = self.get(rest) * self.get(last)
        return self.known[index]


def _evaluate(plan: Plan, slopes: dict[int, Tensor], monomials: _Powers, factors: _Powers) -> Tensor:
    result = None
    for order, terms in plan.items():
        slope, factor = slopes[order], None
        for monomial, parts in terms.items():
            weights = [c * factors.get(p) if any(p) else slope.new_full((), c) for p, c in parts.items()]
            term = [total(weights), monomials.get(monomial)] if any(monomial) else [total(weights)]
            factor = _accumulate(factor, term)
        assert factor is not None
        result = _accumulate(result, [factor, slope])
    assert result is not None
    return result


def _accumulate(running: Tensor | None, factors: list[Tensor]) -> Tensor:
    if running is None:
        return product(factors)
    return running + factors[0] if len(factors) == 1 else torch.addcmul(running, *factors)


def _in_the_lag(form: Form) -> LagForm:
    merged: dict[MultiIndex, float] = {}
    for (left, right), weight in form.items():
        index = add_indices(left, right)
        merged[index] = merged.get(index, 0.0) + weight * (-1) ** sum(right)
    return tuple(merged.items())


def _plan(form: LagForm, isotropic: bool) -> Plan:
    """∂ᵞ g(|u|²) = Σ_j g⁽|γ| − |j|⁾ Π_i γ_i! / (j_i! (γ_i − 2j_i)!) (2u_i)^(γ_i − 2j_i), summed over the form."""
    groups: dict[tuple[int, MultiIndex], dict[MultiIndex, float]] = {}
    for index, weight in form:
        for paired in itertools.product(*[range(order // 2 + 1) for order in index]):
            monomial = tuple([order - 2 * j for order, j in zip(index, paired, strict=True)])
            count = math.prod(
                [math.perm(order, 2 * j) // math.factorial(j) for order, j in zip(index, paired, strict=True)]
            )
            terms = groups.setdefault((sum(index) - sum(paired), (sum(index),) if isotropic else index), {})
            terms[monomial] = terms.get(monomial, 0.0) + weight * count * 2 ** sum(monomial)
    plan: Plan = {}
    for (order, scale), terms in groups.items():
        for monomial, weight in _with_distance(terms).items():
            plan.setdefault(order, {}).setdefault(monomial, {})[scale] = weight
    return plan


_cached_plan = functools.lru_cache(maxsize=1024)(_plan)


def _with_distance(terms: dict[MultiIndex, float]) -> dict[MultiIndex, float]:
    """A homogeneous polynomial in u as one in (u, s): a single power of s, if it is one, as Laplacians give."""
    first = next(iter(terms))
    dim, power = len(first), sum(first) // 2
    lead = terms.get(unit_index(0, dim, 2 * power), 0.0)
    radial = len(terms) == math.comb(dim + power - 1, power)
    for monomial, weight in terms.items():
        count = math.factorial(power) / math.prod([math.factorial(order // 2) for order in monomial])
        even = all(order % 2 == 0 for order in monomial)
        radial = radial and even and abs(weight - lead * count) <= 1e-15 * abs(weight)
    if radial:
        return {unit_index(dim, dim + 1, power): lead}
    return {(*monomial, 0): weight for monomial, weight in terms.items()}
