"""The chain rule for g(|u|²): every derivative as a sum of polynomials in u times derivatives of g.

This is Faà di Bruno's formula, which is short here as |u|² has only two derivatives. `make_plan` works out the
integer coefficients once for an operator, in plain Python, and `evaluate_plan` applies them to tensors, sharing
powers. A polynomial that is a power of s = |u|², as a Laplacian's is, is evaluated as that.
"""

import functools
import itertools
import math

import torch
from torch import Tensor

from torchrf.covariance.pairs import Form, product, total
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import add_indices, unit_index

# A derivative in the lag x − y with constant coefficients.
LagForm = tuple[tuple[MultiIndex, float], ...]
# For each k, the factor of g⁽ᵏ⁾ in such a derivative: its monomials in (u_1, .., u_d, s), where
# u = (x − y) / ℓ, each with a coefficient that is a sum of numbers times powers of 1/ℓ.
Plan = dict[int, dict[MultiIndex, dict[MultiIndex, float]]]


def axes_of(index: MultiIndex) -> list[int]:
    return [axis for axis, order in enumerate(index) if order]


class Powers:
    """Products of powers of some tensors, each computed once."""

    def __init__(self, bases: list[Tensor]) -> None:
        self.known = {unit_index(axis, len(bases)): base for axis, base in enumerate(bases)}

    def get(self, index: MultiIndex) -> Tensor:
        if index not in self.known:
            axis = axes_of(index)[-1]
            last = unit_index(axis, len(index), index[axis] if len(axes_of(index)) > 1 else index[axis] // 2)
            rest = tuple([whole - part for whole, part in zip(index, last, strict=True)])
            self.known[index] = self.get(rest) * self.get(last)
        return self.known[index]


def evaluate_plan(plan: Plan, slopes: dict[int, Tensor], monomials: Powers, factors: Powers) -> Tensor:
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


def in_the_lag(form: Form) -> LagForm:
    merged: dict[MultiIndex, float] = {}
    for (left, right), weight in form.items():
        index = add_indices(left, right)
        merged[index] = merged.get(index, 0.0) + weight * (-1) ** sum(right)
    return tuple(merged.items())


def make_plan(form: LagForm, isotropic: bool) -> Plan:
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


cached_plan = functools.lru_cache(maxsize=1024)(make_plan)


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
