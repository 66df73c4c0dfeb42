"""Finding a method by name, and choosing one under `"auto"`."""

import functools
import importlib
import inspect
import math
import pkgutil
from pathlib import Path
from typing import Any

from torchrf.errors import MemoryLimitError, ToleranceError
from torchrf.expansions.base import Accuracy, Expansion, Request

# How many estimated seconds a non-Gaussian field may spend on a Newton basis before another method is taken.
NEWTON_BUDGET = 10.0
# A random basis is Gaussian only in the limit and serves no inference, so it must save this many seconds.
FIXED_BASIS_WORTH = 3.0


@functools.cache
def methods() -> dict[str, type[Expansion]]:
    """Every method, by name."""
    found = {}
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if not module.name.startswith("_"):
            for value in vars(importlib.import_module(f"{__package__}.{module.name}")).values():
                if isinstance(value, type) and issubclass(value, Expansion) and "method" in vars(value):
                    found[value.method] = value
    return dict(sorted(found.items()))


def plan(request: Request, method: str, options: dict[str, Any]) -> tuple[Expansion, Accuracy, str]:
    """An expansion that keeps the promise, its accuracy, and why it was chosen."""
    if method == "auto":
        return _choose(request, options)
    if not isinstance(method, str) or method not in methods():
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(['auto', *methods()])}")
    known = _options(methods()[method])
    for name in options:
        if name not in known:
            raise TypeError(
                f"method {method!r} has no option {name!r}; its options are: {', '.join(known) or 'none'}"
            )
    return *_plan_with(methods()[method], request, options), "it was asked for"


def _options(method: type[Expansion]) -> list[str]:
    parameters = inspect.signature(method.plan).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def _plan_with(
    method: type[Expansion], request: Request, options: dict[str, Any]
) -> tuple[Expansion, Accuracy]:
    expansion, accuracy = method.plan(request, **options)
    if not (expansion.fixed_size or request.accepts(accuracy)):
        raise request.out_of_reach(method.method, accuracy, "raise tol, or try another method")
    return expansion, accuracy


def _choose(request: Request, options: dict[str, Any]) -> tuple[Expansion, Accuracy, str]:
    able = {name: method for name, method in methods().items() if set(options) <= set(_options(method))}
    if not able:
        known = sorted({name for method in methods().values() for name in _options(method)})
        raise TypeError(
            f"no method has the options {', '.join(options)}; the known options are {', '.join(known)}"
        )
    costs = {name: method.cost(request) for name, method in able.items()}
    order = sorted(
        (
            name
            for name in able
            if options or (costs[name] < math.inf and (able[name].fixed_basis or not request.varying))
        ),
        key=lambda name: costs[name] + (0 if able[name].fixed_basis else FIXED_BASIS_WORTH),
    )
    # The user's own basis keeps a law better still.
    keeps_law = (
        not request.normal and order[:1] != ["basis"] and costs.get("newton", math.inf) <= NEWTON_BUDGET
    )
    if "newton" in order and ("rank" in options or keeps_law):
        order.insert(0, order.pop(order.index("newton")))

    failures: dict[str, ToleranceError] = {}
    for name in order or ["newton"]:
        try:
            expansion, accuracy = _plan_with(methods()[name], request, options)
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


def _reason(
    name: str, request: Request, options: dict[str, Any], costs: dict[str, float], failed: list[str]
) -> str:
    rivals = sorted(
        (cost, other)
        for other, cost in costs.items()
        if other != name and other not in failed and cost < math.inf
    )
    if options:
        reason = f"it takes the options {', '.join(options)}"
    elif name == "newton" and not request.normal:
        reason = "a Newton basis keeps the most of a non-Gaussian law"
    elif rivals and rivals[0][0] >= costs[name]:
        reason = (
            f"the cheapest that keeps the promise (estimated {costs[name]:.2g} s, against "
            f"{rivals[0][0]:.2g} s for {rivals[0][1]!r})"
        )
    elif rivals:
        reason = "the cheapest with a fixed basis that keeps the promise"
    else:
        reason = "the only one that fits the job"
    return reason + (f"; {', '.join(map(repr, failed))} could not reach tol" if failed else "")
