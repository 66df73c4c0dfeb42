"""Finding a method by name, and choosing one under `"auto"`."""

import functools
import heapq
import importlib
import inspect
import math
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchrf.domains import PointSet
from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions.base import Accuracy, Expansion, Request

# How many estimated seconds a non-Gaussian field may spend on a Newton basis before another method is taken.
NEWTON_BUDGET = 10.0
# A random basis is Gaussian only in the limit and serves no inference, so it must save this many seconds.
# Elsewhere than on scattered points it must save more: waves can show in a picture, and cost more at each point.
FIXED_BASIS_WORTH, ON_SCATTERED_POINTS = 3.0, 0.25


@functools.cache
def methods() -> dict[str, type[Expansion]]:
    """Every method, by name."""
    found = {}
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], f"{__package__}."):
        if not module.name.startswith("_"):
            for value in vars(importlib.import_module(module.name)).values():
                if isinstance(value, type) and issubclass(value, Expansion) and "method" in vars(value):
                    found[value.method] = value
    return dict(sorted(found.items()))


def plan(request: Request, method: str, options: dict[str, Any]) -> tuple[Expansion, Accuracy, str]:
    """An expansion that keeps the promise, its accuracy, and why it was chosen."""
    if method == "auto":
        return _choose(request, options)
    if not isinstance(method, str) or method not in methods():
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(['auto', *methods()])}")
    known = option_names(method)
    for name in options:
        if name not in known:
            raise TypeError(
                f"method {method!r} has no option {name!r}; its options are: {', '.join(known) or 'none'}"
            )
    return *_plan_with(methods()[method], request, options), "it was asked for"


@functools.cache
def option_names(method: str) -> list[str]:
    """The keyword-only arguments of a method's plan."""
    parameters = inspect.signature(methods()[method].plan).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def _plan_with(
    method: type[Expansion], request: Request, options: dict[str, Any]
) -> tuple[Expansion, Accuracy]:
    if not method.supports(request):
        raise ValueError(f"method {method.method!r} {method.obstacle(request)}")
    expansion, accuracy = method.plan(request, **options)
    if not (expansion.fixed_size or request.accepts(accuracy)):
        raise request.out_of_reach(method.method, accuracy, "raise tol, or try another method")
    return expansion, accuracy


def _choose(request: Request, options: dict[str, Any]) -> tuple[Expansion, Accuracy, str]:
    able = {name: method for name, method in methods().items() if set(options) <= set(option_names(name))}
    if not able:
        known = sorted({name for method in methods() for name in option_names(method)})
        raise TypeError(
            f"no method has the options {', '.join(options)}; the known options are {', '.join(known)}"
        )
    costs: dict[str, float] = {}
    failures: dict[str, ToleranceError] = {}
    for name in _in_order(able, request, options, costs):
        try:
            expansion, accuracy = _plan_with(able[name], request, options)
        except ToleranceError as failure:
            failures[name] = failure
            continue
        return expansion, accuracy, _reason(name, request, options, costs, list(failures))
    kind = (
        MemoryLimitError
        if all(isinstance(f, MemoryLimitError) for f in failures.values())
        else ToleranceError
    )
    raise kind("no method keeps the promise. " + ". ".join(str(failure) for failure in failures.values()))


def _in_order(
    able: dict[str, type[Expansion]], request: Request, options: dict[str, Any], costs: dict[str, float]
) -> Iterator[str]:
    """The methods to try. An estimate, which can take longer than a small job, is made only when it might win."""
    able = dict(able)
    if "newton" in able and ("rank" in options or not request.normal):
        # The user's own basis keeps a law better still.
        own_basis = methods()["basis"].cost(request) < math.inf
        if "rank" in options or (not own_basis and able["newton"].cost(request) <= NEWTON_BUDGET):
            del able["newton"]
            yield "newton"

    def handicap(name: str) -> float:
        worth = ON_SCATTERED_POINTS if isinstance(request.domain, PointSet) else FIXED_BASIS_WORTH
        return 0.0 if able[name].fixed_basis else worth

    queue = [(method.least_cost + handicap(name), name) for name, method in able.items()]
    heapq.heapify(queue)
    while queue:
        _, name = heapq.heappop(queue)
        if name not in costs:
            costs[name] = able[name].cost(request) if able[name].supports(request) else math.inf
            heapq.heappush(queue, (costs[name] + handicap(name), name))
        elif (
            options
            or name == "newton"
            or (costs[name] < math.inf and not (request.varying and handicap(name)))
        ):
            yield name


def _reason(
    name: str, request: Request, options: dict[str, Any], costs: dict[str, float], failed: list[str]
) -> str:
    rivals = sorted(
        (cost, other)
        for other, cost in costs.items()
        if other != name and other not in failed and costs.get(name, 0) <= cost < math.inf
    )
    if options:
        reason = f"it takes the options {', '.join(options)}"
    elif name not in costs:
        reason = "a Newton basis keeps the most of a non-Gaussian law"
    else:
        against = f", against {rivals[0][0]:.2g} s for {rivals[0][1]!r}" if rivals else ""
        kind = " with a fixed basis" if methods()[name].fixed_basis else ""
        reason = f"the cheapest{kind} that keeps the promise (estimated {costs[name]:.2g} s{against})"
    return reason + (f"; {', '.join(map(repr, failed))} could not reach tol" if failed else "")
