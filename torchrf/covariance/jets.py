"""Truncated Taylor arithmetic: a formula written for tensors gives its partial derivatives when run on jets."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchrf.covariance.chain_rule import axes_of
from torchrf.covariance.pairs import total
from torchrf.operators import MultiIndex
from torchrf.operators.autodiff import add_indices, leibniz, unit_index


def indices_up_to(wanted: Sequence[MultiIndex]) -> list[MultiIndex]:
    """These multi-indices and all below them, with zero first."""
    return list({lower: None for index in wanted for lower, _, _ in leibniz(index)})


class Jet:
    """A function and its partial derivatives at some points.

    Args:
        indices: The derivatives that are carried, from `indices_up_to`.
        partials: Their values. Those that are left out are zero.
    """

    def __init__(self, indices: list[MultiIndex], partials: dict[MultiIndex, Tensor]) -> None:
        self.indices, self.partials = indices, partials

    def _summed(self, terms: dict[MultiIndex, list[Tensor]]) -> "Jet":
        return Jet(self.indices, {index: total(parts) for index, parts in terms.items() if parts})

    def __add__(self, other: "Jet") -> "Jet":
        both = self.partials, other.partials
        return self._summed({i: [each[i] for each in both if i in each] for i in self.indices})

    def scaled(self, factor: Tensor | float) -> "Jet":
        """Times a constant. The compiler cannot follow an operator between a jet and a tensor."""
        return Jet(self.indices, {index: value * factor for index, value in self.partials.items()})

    def __neg__(self) -> "Jet":
        return self.scaled(-1)

    def __mul__(self, other: "Jet") -> "Jet":
        return self._summed({index: self._product_terms(other, index) for index in self.indices})

    def __truediv__(self, other: "Jet") -> "Jet":
        return self * other**-1

    def __pow__(self, exponent: float) -> "Jet":
        def derivatives(value: Tensor, orders: Sequence[int]) -> list[Tensor]:
            return [math.prod([exponent - j for j in range(k)]) * value ** (exponent - k) for k in orders]

        return self.through(derivatives)

    def through(self, derivatives: Callable[[Tensor, Sequence[int]], list[Tensor]]) -> "Jet":
        """g of this function, given the derivatives of g: ∂ g⁽ᵏ⁾(u) = g⁽ᵏ⁺¹⁾(u) ∂u, from the highest k down."""
        zero, top = self.indices[0], max([sum(index) for index in self.indices])
        slopes = derivatives(self.partials[zero], range(top + 1))
        result = Jet(self.indices, {zero: slopes[top]})
        for order in range(1, top + 1):
            terms = {zero: [slopes[top - order]]}
            for index in self.indices[1:]:
                if sum(index) <= order:
                    terms[index] = result._product_terms(self, index, axes_of(index)[0])
            result = self._summed(terms)
        return result

    def _product_terms(self, other: "Jet", index: MultiIndex, axis: int | None = None) -> list[Tensor]:
        """Leibniz's terms of ∂^index (self · other); with `axis`, one derivative along it falls on `other`."""
        taken = self.indices[0] if axis is None else unit_index(axis, len(index))
        terms = []
        for first, rest, count in leibniz(tuple([a - b for a, b in zip(index, taken, strict=True)])):
            second = add_indices(rest, taken)
            if first in self.partials and second in other.partials:
                term = self.partials[first] * other.partials[second]
                terms.append(term if count == 1 else count * term)
        return terms
