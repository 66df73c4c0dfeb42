"""Every method by name, and the way from a request to its plan."""

import functools
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Mapping
from typing import Any, Self

from torchrf.covariance.normal_form import terms
from torchrf.expansions import costs
from torchrf.expansions.base import Accuracy, Expansion, Request
from torchrf.expansions.by_terms import ByTerms, of_sum, request_for
from torchrf.expansions.candidate import Candidate
from torchrf.expansions.choice import Choice, choose
from torchrf.expansions.ranking import NEWTON_BASES, Queue
from torchrf.io import stored


@stored("expansion/sum")
class SumOfMethods(ByTerms):
    """The kernel's stationary terms as one field and each other term as another, each by the method that suits it.

    So a linear trend takes a few Newton functions, and does not keep the rest of the kernel from the FFT.
    """

    method = "sum"
    least_cost = costs.DIRECT_PLAN

    @classmethod
    def obstacle(cls, request: Request) -> str | None:
        if len(_groups(request)) < 2:
            return "needs a sum of kernels of which at least one is not stationary; use 'auto'"
        return None

    @classmethod
    def plan(cls, request: Request) -> tuple[Self, Accuracy]:
        jobs, overlap = _jobs(request)
        choices = [plan(job, "auto", {}) for _, job in jobs]
        parts = [(group, choice.expansion) for (group, _), choice in zip(jobs, choices, strict=True)]
        return cls(parts, overlap), of_sum([choice.accuracy for choice in choices], overlap)

    @classmethod
    def cost(cls, request: Request) -> float:
        return sum(Queue(job, [], candidates(job, "auto", {})).least() for _, job in _jobs(request)[0])

    def remarks(self) -> str:
        return "; ".join(
            f"{part.method!r} for {len(group)} of the terms: {part.remarks() or f'{part.num_coefficients} functions'}"
            for group, part in self.parts
        )


def _groups(request: Request) -> list[list[int]]:
    """The positions of the stationary terms together, then of each other term."""
    found = terms(request.members[0])
    stationary = [place for place, term in enumerate(found) if term.stationary]
    others = [[place] for place, term in enumerate(found) if not term.stationary]
    return [stationary, *others] if stationary else others


def _jobs(request: Request) -> tuple[list[tuple[list[int], Request]], int]:
    overlap = sum(not term.stationary for term in terms(request.members[0]))
    return [(group, request_for(request, group, overlap)) for group in _groups(request)], overlap


@functools.cache
def methods() -> dict[str, type[Expansion]]:
    """Every method, by name: the subclasses of `Expansion` in this package that set `method`."""
    found = {}
    for module in pkgutil.walk_packages(sys.modules[__package__].__path__, f"{__package__}."):
        for value in vars(importlib.import_module(module.name)).values():
            if isinstance(value, type) and issubclass(value, Expansion) and "method" in vars(value):
                found[value.method] = value
    return dict(sorted(found.items()))


@functools.cache
def option_names(method: str) -> list[str]:
    """The keyword-only arguments of a method's plan."""
    parameters = inspect.signature(methods()[method].plan).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def methods_for(method: str, options: Mapping[str, Any]) -> list[type[Expansion]]:
    """The method of this name, and any that it hands over to; for `"auto"`, all that take the options."""
    names = list(methods())
    if method != "auto":
        if not isinstance(method, str) or method not in names:
            raise ValueError(f"unknown method {method!r}; choose from {', '.join(['auto', *names])}")
        for name in set(options) - set(option_names(method)):
            known = ", ".join(option_names(method)) or "none"
            raise TypeError(f"method {method!r} has no option {name!r}; its options are: {known}")
        names = list(NEWTON_BASES) if method == "newton" and not options else [method]
        return [methods()[name] for name in names]
    able = [methods()[name] for name in names if set(options) <= set(option_names(name))]
    if not able:
        known = ", ".join(sorted({option for name in names for option in option_names(name)}))
        raise TypeError(f"no method has the options {', '.join(options)}; the known options are {known}")
    return able


def candidates(request: Request, method: str, options: Mapping[str, Any]) -> list[Candidate]:
    """The methods of `methods_for`. If the user narrowed them, those that support the request; or a `ValueError`."""
    able = methods_for(method, options)
    if method == "auto" and not options:
        return [Candidate.of(kind, request, options) for kind in able]
    found = [Candidate.of(kind, request, options) for kind in able if kind.supports(request)]
    if not found:
        raise ValueError(f"method {able[0].method!r} {able[0].obstacle(request)}")
    return found


def plan(request: Request, method: str, options: Mapping[str, Any]) -> Choice:
    """An expansion that reaches `tol`, its accuracy, and why it was chosen."""
    return choose(request, candidates(request, method, options), options, named=method != "auto")
