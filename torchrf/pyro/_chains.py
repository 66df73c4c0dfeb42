"""Paths inside a Markov chain: quick to make, and with no error that would stop it."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import torch
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor

from torchrf._core.execution import full_precision, host_checks
from torchrf.errors import warn_accuracy
from torchrf.expansions import Expansion
from torchrf.field import Path, RandomField
from torchrf.field.parameters import Params, Ranges, is_positive
from torchrf.field.path_map import PathMap
from torchrf.pyro._truncation import Function

# For each plan, the values between which `tol` is known to hold; None once a breach has been reported.
_covered: weakref.WeakKeyDictionary[Expansion, Ranges | None] = weakref.WeakKeyDictionary()


class FlatRun(Messenger):
    """Marks a run of a model at given values, by torchrf's own inference, and learns of its random functions.

    Attributes:
        watch: Whether kernel parameters may be read, to report that `tol` does not hold.
        in_function: Whether the site that is being sampled holds a function's coefficients.
        params: The kernel parameters so far.
        functions: The random functions so far, by site.
    """

    def __init__(self, watch: bool) -> None:
        self.watch, self.in_function = watch, False
        self.params: list[Tensor] = []
        self.functions: dict[str, Function] = {}


def flat_run() -> FlatRun | None:
    """The run that is under way, if any."""
    return next((handler for handler in reversed(_PYRO_STACK) if isinstance(handler, FlatRun)), None)


@contextlib.contextmanager
def coefficient_site() -> Iterator[None]:
    """A block whose sites hold a function's coefficients."""
    run = flat_run() or FlatRun(False)
    run.in_function = True
    try:
        yield
    finally:
        run.in_function = False


def in_chain(is_ours: Callable[[str], bool]) -> bool:
    """Whether the model is being traced, or is the potential of HMC or NUTS: enumerated, with our site given."""
    return (
        torch.jit.is_tracing()
        or flat_run() is not None
        or (
            any(isinstance(handler, EnumMessenger) for handler in _PYRO_STACK)
            and any(
                isinstance(handler, ConditionMessenger) and any(map(is_ours, handler.data))  # type: ignore[arg-type]
                for handler in _PYRO_STACK
            )
        )
    )


@full_precision
def chain_path(field: RandomField, paths: PathMap, z: Tensor, params: Params) -> Path:
    """`field.path` without its checks, which the run that set the chain up has passed."""
    if (run := flat_run()) is not None:
        run.params += params.values()
        if run.watch and params:
            _watch(paths, params)
    elif torch.jit.is_tracing() and params:
        params = dict(zip(params, _Watched.apply(paths, list(params), *params.values()), strict=True))
    elif params:
        params = _watch(paths, params)
    with _held_constant(field) as trains:
        with host_checks(False):
            z, params = paths.checked(z, params)
            if params or trains:
                return paths(z, params)
        # The basis is a constant, which the field makes once for the whole chain.
        with _untraced():
            frozen = paths.frozen()
        return paths.combine(frozen, z)


def _watch(paths: PathMap, params: Params) -> Params:
    """Report once that `tol` may not hold, and replace the values that a diverging trajectory has overflowed.

    Their prior density is not finite, or next to nothing, so the sampler turns that trajectory down anyway.
    """
    job = paths.job
    if not paths.validate:
        return params
    spans = {name: tuple(map(float, value.detach().aminmax())) for name, value in params.items()}
    broken = [
        name
        for name, (low, high) in spans.items()
        if not math.isfinite(high - low) or (low <= 0 and is_positive(job.kernel, name))
    ]
    if broken:
        return params | {name: torch.ones_like(params[name]) for name in broken}
    covered, scales = _covered.setdefault(paths.expansion, dict(job.ranges)), job.scales
    if covered is None:
        return params
    known = {name: covered.get(name, (math.inf, -math.inf)) for name in spans if name not in scales}
    new = [name for name, (low, high) in known.items() if not low <= spans[name][0] <= spans[name][1] <= high]
    if outside := {name: params[name] for name in new if name in job.ranges}:
        paths.warn_if_off(paths.checked_params(outside))
    if unranged := [name for name in new if name not in job.ranges]:
        if not paths.reaches_tol(paths.checked_params(params), outside):
            _covered[paths.expansion] = None
            warn_accuracy(
                f"tol={job.tol:g} does not hold at values of {', '.join(unranged)} that the chain has reached; "
                "make the field with ranges= that cover the prior. This is reported once"
            )
        for name in unranged:
            covered[name] = min(known[name][0], spans[name][0]), max(known[name][1], spans[name][1])
    return params


class _Watched(torch.autograd.Function):
    """`_watch` for a compiled chain, whose trace calls an autograd function back at every run."""

    @staticmethod
    def forward(ctx: Any, paths: PathMap, names: list[str], *values: Tensor) -> tuple[Tensor, ...]:
        with _untraced():
            watched = _watch(paths, dict(zip(names, values, strict=True)))
        return tuple(value.clone() for value in watched.values())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *gradients


@contextlib.contextmanager
def _untraced() -> Iterator[None]:
    """Pause the tracer, if it runs. It takes what is computed here as constants, which carry no gradient."""
    state = torch._C._get_tracing_state()
    if state is None:
        yield
        return
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        with torch.no_grad():
            yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


@contextlib.contextmanager
def _held_constant(field: RandomField) -> Iterator[bool]:
    """Stand constants in for the parameters that Pyro does not train, and say whether it trains any."""
    trained = {id(value) for _, value in pyro.get_param_store().named_parameters()}
    slots: list[tuple[dict[str, Any], str, Tensor]] = [
        (module._parameters, name, value)
        for module in field.modules()
        for name, value in module._parameters.items()
        if value is not None and value.requires_grad
    ]
    held = [slot for slot in slots if id(slot[2]) not in trained]
    try:
        with _untraced():
            for parameters, name, value in held:
                parameters[name] = value.detach()
        yield len(held) < len(slots)
    finally:
        for parameters, name, value in held:
            parameters[name] = value
