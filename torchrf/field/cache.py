"""Keeping a field's plan true to its kernel, as the parameters change."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchrf._core.devices import converted, move, precise_dtype
from torchrf._core.execution import eager, full_precision, host_checks, readable
from torchrf._core.trees import fixed_tensors, map_tensors, same_values, structure
from torchrf.coefficients import Law
from torchrf.covariance import Covariance
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.mean import Mean
from torchrf.covariance.wrapped import widest_reach
from torchrf.domains import Domain
from torchrf.domains.continuous import halton
from torchrf.errors import ToleranceError, warn_accuracy
from torchrf.expansions import Accuracy, Basis, Expansion, Request
from torchrf.field import parameters as _parameters
from torchrf.field.planning import (
    Plan,
    choose_anchors,
    make_plan,
    require_positive_definite,
    require_room,
    sample_values,
    target_covariance,
)
from torchrf.io import stored
from torchrf.kernels import freeze, natural_parameters, parameter_event_shapes
from torchrf.kernels.parameters import require_kernel

Params = dict[str, Tensor]

# How far the kernel's values may travel over the ranges, in units of the largest, before the error counts as
# erratic. A lengthscale moves them by 2 or so however wide its range; a period by 2 for each cycle that it slips.
SMOOTH_TRAVEL = 4.0
# How many times a plan is made again with the values at which it failed.
REFINEMENTS = 6


@dataclasses.dataclass
class _Checked:
    """What is known at one state of the kernel: the plan's accuracy and, once asked for, its basis."""

    state: list[Tensor]
    accuracy: Accuracy
    frozen: tuple[Covariance, Basis] | None = None
    remark_on_law: str | None = None


@stored(
    "field/planned",
    objects="[_plan] [domain]",
    tensors="_anchors?",
    numbers="_reach? _warned_outside_ranges [ranges] [_events]",
    mixed="[mean]",
    caches="_checked_cache _structure_cache",
)
class PlannedModule(torch.nn.Module):
    """The part of a `RandomField` that makes the plan, checks it against the kernel, and renews it."""

    kernel: gpytorch.kernels.Kernel
    domain: Domain
    mean: Any
    law: Law
    tol: float
    derivatives: int
    ranges: _parameters.Ranges
    validate: bool
    memory_limit: float
    progress: bool
    _method: str
    _options: dict[str, Any]
    _events: dict[str, torch.Size]
    _plan: Plan
    _structure_cache: list[Any] | None = None

    def __init__(self) -> None:
        super().__init__()
        self._anchors: Tensor | None = None
        self._reach: list[float] | None = None
        self._warned_outside_ranges = False
        self._checked_cache: _Checked | None = None

    @property
    def expansion(self) -> Expansion:
        """The plan, with what its method exposes, such as Newton's `.centers`."""
        self._follow_kernel()
        return self._plan.expansion

    @property
    def num_coefficients(self) -> int:
        """m, the length of z."""
        return self.expansion.num_coefficients

    @property
    def batch_shape(self) -> torch.Size:
        """The kernel's batch shape."""
        self._follow_kernel()
        return self._batch_shape()

    def _batch_shape(self) -> torch.Size:
        return self._plan.batch_shape

    def _checks(self) -> contextlib.AbstractContextManager[None]:
        """The block in which a public method works: on a plan for the present kernel, checked if asked to."""
        self._follow_kernel()
        return host_checks(self.validate)

    def _follow_kernel(self) -> None:
        """Plan from scratch if the kernel, a part of it or a plain attribute was replaced."""
        known = self._structure_cache
        if not eager() or (known is not None and structure(self.kernel) == known):
            return
        if not readable(torch.empty(0, device=self.domain.device)):
            return
        require_kernel(self.kernel)
        if known is None and self._recognises_kernel():
            self._structure_cache = structure(self.kernel)
            return
        before = dict(vars(self))
        try:
            self._events, self._reach = parameter_event_shapes(self.kernel), None
            if lost := [name for name in self.ranges if name not in self._events]:
                warn_accuracy(f"the new kernel has no parameter {lost[0]}, so its range is dropped")
            self.ranges = {name: ends for name, ends in self.ranges.items() if name not in lost}
            with torch.inference_mode(False):
                self._first_plan()
        except BaseException:
            vars(self).update(before)
            raise

    @torch.no_grad()
    def _recognises_kernel(self) -> bool:
        """Whether the kernel of a copied or loaded field is the one that its plan was made for."""
        planned = self._plan.fingerprint
        if parameter_event_shapes(self.kernel) != self._events:
            return False
        if planned is None:
            return True
        found = self._sample_values(self._plan.parameters).to(planned)
        # The slack is for a kernel that was cast to another dtype since.
        return found.shape == planned.shape and bool(
            (found - planned).abs().max() <= 1e-5 * planned.abs().max()
        )

    @full_precision
    def _sample_values(self, params: Params) -> Tensor:
        domain = self._request(()).domain
        return sample_values(freeze(self.kernel, params, device=domain.device), domain)

    def _freeze(self, params: Params | None = None, device: torch.device | None = None) -> Covariance:
        """The covariance that the paths should have, with `params` in place of the kernel's own."""
        device = device or self.domain.device
        frozen = freeze(self.kernel, params, dtype=precise_dtype(device), device=device)
        return target_covariance(frozen, self.domain, self._anchors, self.tol, self._reach)

    def _overall_scales(self) -> set[str]:
        return _parameters.overall_scales(self.kernel)

    def _make_plan(self, request: Request) -> tuple[Expansion, Accuracy, str]:
        return make_plan(request, self._method, self._options, self._anchors)

    def _request(self, members: Sequence[Covariance]) -> Request:
        # A device without float64 plans on the CPU.
        narrow = precise_dtype(self.domain.device) != torch.float64
        domain = self.domain.to(device="cpu") if narrow else self.domain
        options = (
            self.tol,
            self.derivatives,
            self.memory_limit,
            self.progress,
            self.law.is_normal,
            bool(self.ranges),
        )
        return Request(tuple(members), domain, *options)

    def _members(self, params: Params | None = None) -> list[Covariance]:
        return self._freeze(params, self._request(()).domain.device).members()

    @torch.no_grad()
    def _first_plan(self) -> None:
        require_room(self.domain, self.memory_limit)
        domain = self._request(()).domain
        covariance = freeze(self.kernel, dtype=torch.float64, device=domain.device)
        covariance.check_dimension(domain.dim)
        self._anchors = choose_anchors(covariance, domain)
        if self.mean is not None:
            Mean(self.mean).check(self.domain.probes(2).to(self.domain.dtype), covariance.batch_shape)
        asked = self.ranges
        self.ranges = {**self._prior_ranges(), **asked}
        try:
            self._replan()
        except ToleranceError:
            if self.ranges == asked:
                raise
            self.ranges = asked
            self._replan()
            self._plan.reason += ". The kernel's priors are too wide for one plan; give ranges= for inference"

    def _prior_ranges(self) -> _parameters.Ranges:
        ranges = _parameters.prior_ranges(self.kernel, self._events)
        return {name: ends for name, ends in ranges.items() if name not in self._overall_scales()}

    @full_precision
    def _replan(self) -> None:
        with torch.inference_mode(False), torch.no_grad():
            current = {name: value.clone() for name, value in natural_parameters(self.kernel).items()}
            for name, value in current.items():
                _parameters.require_valid(self.kernel, name, value)
            varied = {name: ends for name, ends in self.ranges.items() if name not in self._overall_scales()}
            request, expansion, accuracy, reason = self._plan_over(varied)
            # Refuses Lévy noise where there are no cells.
            expansion.coefficient_law(self.law)
            self._reach = widest_reach(request.members)
            if request.domain.device != self.domain.device:
                expansion = map_tensors(expansion, lambda tensor: move(tensor, self.domain.device))
            buffers = [tensor.clone() for tensor in fixed_tensors(self.kernel)]
            known = self._freeze().batch_shape, self._sample_values(current), request.erratic
            self._plan = Plan(expansion, accuracy, reason, current, buffers, *known)
            self._structure_cache = structure(self.kernel)
            self._checked_cache = _Checked([tensor.clone() for tensor in self._kernel_state()], accuracy)

    def _plan_over(self, ranges: _parameters.Ranges) -> tuple[Request, Expansion, Accuracy, str]:
        """Plan for some values in the ranges, measure at others, and plan again with those that fail."""
        samples = _parameters.covering_values(ranges, self._events) if ranges else []
        travel = self._travel(ranges) if ranges else 0.0
        request = self._request([member for params in [*samples, None] for member in self._members(params)])
        job = request = dataclasses.replace(request, erratic=travel > SMOOTH_TRAVEL)
        require_positive_definite(request)
        expansion, accuracy, reason = self._make_plan(request)
        if not ranges:
            return request, expansion, accuracy, reason
        count = _parameters.count_values(ranges, self._events)
        size = min(math.ceil(2 * travel) + 2 * count, 48)
        for attempt in range(REFINEMENTS):
            positions = (halton(size, count) + np.random.default_rng(attempt).random(count)) % 1
            trials = _parameters.values_at(positions, ranges, self._events)
            members = [member for params in trials for member in self._members(params)]
            found = [expansion.accuracy(member, request) for member in members]
            worst = Accuracy.worst([accuracy, *found])
            if expansion.fixed_size or request.accepts(worst):
                return request, expansion, dataclasses.replace(worst, is_bound=False), reason
            failed = [row for row, reached in enumerate(found) if not request.accepts(reached)]
            added = [members[row] for row in sorted(failed, key=lambda row: -found[row].error)[:8]]
            # Where the error passes tol between members, they need some slack. The kernel's own stays last.
            tol = job.rounding + 0.7 * job.target
            job = dataclasses.replace(job, members=(*added, *job.members), tol=tol, erratic=True)
            request = dataclasses.replace(request, members=job.members, erratic=True)
            expansion, accuracy, reason = self._make_plan(job)
        raise request.out_of_reach(
            expansion.method, worst, "that is within ranges=, so narrow them or raise tol"
        )

    def _travel(self, ranges: _parameters.Ranges) -> float:
        """How far the kernel's values move, relative to the largest, as all parameters cross their ranges."""
        count = _parameters.count_values(ranges, self._events)
        steps = _parameters.values_at(np.linspace([0] * count, 1, 24), ranges, self._events)
        values = torch.stack([self._sample_values(params) for params in steps])
        values = values / values.abs().amax(-1, keepdim=True).clamp(min=1e-300)
        return float(values.diff(dim=0).abs().flatten(1).amax(1).sum())

    def _kernel_state(self) -> list[Tensor]:
        return [*self.kernel.parameters(), *fixed_tensors(self.kernel)]

    def _check(self) -> _Checked | None:
        """Bring what is known up to the kernel's present state. None where values cannot be read."""
        if not readable(torch.empty(0, device=self.domain.device)):
            return None
        # GPyTorch sets parameters through `.data`, which leaves no trace but the values themselves.
        state, checked = self._kernel_state(), self._checked_cache
        if checked is None or not same_values(state, checked.state):
            with torch.inference_mode(False), torch.no_grad():
                checked = self._checked_cache = _Checked(
                    [tensor.clone() for tensor in state], self._accuracy({})
                )
        return checked

    @torch.no_grad()
    def _accuracy(self, params: Params, excused: Sequence[str] = ()) -> Accuracy:
        """The plan's accuracy at other parameters: measured, unless the plan is known to cover them."""
        values = {**natural_parameters(self.kernel), **params}
        free = {*self._overall_scales(), *excused}
        moved = {
            name: value
            for name, value in values.items()
            if name not in free and not self._covers(name, value)
        }
        as_planned = not moved or same_values(values, self._plan.parameters)
        # A plan from an older file lists the buffers alone, which come first.
        fixed = fixed_tensors(self.kernel)[
            : len(self._plan.buffers) if self._plan.fingerprint is None else None
        ]
        if as_planned and same_values(fixed, self._plan.buffers):
            spot = self._spot_check(params) if self._plan.erratic and not excused else 0.0
            return (
                Accuracy.worst([self._plan.accuracy, Accuracy(spot, True)]) if spot else self._plan.accuracy
            )
        for name, value in moved.items():
            _parameters.require_valid(self.kernel, name, value)
        request = self._request(self._members(params))
        expansion = self._plan.expansion
        if request.domain.device != self.domain.device:
            expansion = map_tensors(expansion, lambda tensor: move(tensor, request.domain.device))
        return Accuracy.worst(
            expansion.accuracy(member, request)
            for member in _extremes(request, math.prod(self._batch_shape()))
        )

    def _spot_check(self, params: Params) -> float:
        """The error of the variance at a few points. It is cheap, and shows where a period is aliased."""
        covariance = self._freeze(params)
        basis, errors = self._plan.expansion.basis(covariance), []
        for at in FunctionalList.partials(self.domain.probes(64), self.derivatives).parts:
            wanted = covariance.diagonal(at)
            largest = wanted.amax(-1, keepdim=True).clamp(min=1e-300)
            errors.append(((basis.variance(at) - wanted).abs() / largest).max())
        # These points may miss the largest variance, so only a clear excess counts.
        error = float(torch.stack(errors).max())
        return 0.0 if error <= (1 if covariance.stationary else 2) * self.tol else error

    def _covers(self, name: str, value: Tensor) -> bool:
        return (
            self._in_range(name, value)
            if name in self.ranges
            else same_values(value, self._plan.parameters[name])
        )

    def _in_range(self, name: str, value: Tensor) -> bool:
        (low, high), (least, most) = self.ranges[name], (float(end) for end in value.detach().aminmax())
        return low - 1e-6 * abs(low) <= least and most <= high + 1e-6 * abs(high)

    def _is_stale(self) -> bool:
        checked = self._check()
        return checked is not None and self._breaks_promise(checked.accuracy)

    def _breaks_promise(self, accuracy: Accuracy) -> bool:
        return not (self._plan.expansion.fixed_size or self._request(()).accepts(accuracy))

    def _warn_if_off(self, params: Params) -> None:
        if not readable(torch.empty(0, device=self.domain.device)) or not all(map(readable, params.values())):
            return
        outside = [name for name in params if name in self.ranges and not self._in_range(name, params[name])]
        if outside and not self._warned_outside_ranges:
            self._warned_outside_ranges = True
            message = (
                f"{outside[0]} left its range {self.ranges[outside[0]]}, so tol may not hold; widen "
                "ranges=. This is reported once"
            )
            warn_accuracy(message)
        checked = None if params else self._check()
        accuracy = checked.accuracy if checked else self._accuracy(params, outside)
        if self._breaks_promise(accuracy):
            # No figure in the text, so that Python shows it once rather than at every step.
            message = (
                f"tol={self.tol:g} does not hold at these parameters, which differ from the plan's. Make the field "
                "with ranges= that cover them, or call sample() to plan anew, which changes num_coefficients"
            )
            warn_accuracy(message)

    def _frozen(self, params: Params | None = None) -> tuple[Covariance, Basis]:
        """The covariance and the basis, from the cache where no gradient has to pass through them."""
        tracked = torch.is_grad_enabled() and any(
            parameter.requires_grad for parameter in self.kernel.parameters()
        )
        checked = None if params or tracked else self._check()
        if checked is None:
            covariance = self._freeze(params)
            return covariance, self._plan.expansion.basis(covariance)
        if checked.frozen is None:
            with torch.inference_mode(False), torch.no_grad():
                covariance = self._freeze()
                checked.frozen = covariance, self._plan.expansion.basis(covariance)
        return checked.frozen

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype, device = converted(fn, self.domain.dtype, self.domain.device)
        super()._apply(fn, recurse)
        self._plan, self._anchors = map_tensors(
            (self._plan, self._anchors), lambda tensor: move(tensor, device)
        )
        if isinstance(self.mean, Tensor) and not isinstance(self.mean, torch.nn.Parameter):
            self.mean = fn(self.mean)
        self.domain, self._checked_cache = self.domain.to(dtype, device), None
        return self

    def __getstate__(self) -> dict[str, Any]:
        self._follow_kernel()
        return {**super().__getstate__(), "_checked_cache": None, "_structure_cache": None}


def _extremes(request: Request, least: int) -> list[Covariance]:
    """All members of a small batch; of a large one, those most and least correlated along each axis."""
    members, domain = request.members, request.domain
    if len(members) <= max(least, 4):
        return list(members)
    middle = ((domain.lower + domain.upper) / 2).expand(domain.dim, -1)
    beside = middle + torch.diag(domain.upper - domain.lower) / 64
    correlations = torch.stack(
        [member.diagonal(middle, beside) / member.diagonal(middle) for member in members]
    )
    return [
        members[row] for row in sorted({*correlations.argmin(0).tolist(), *correlations.argmax(0).tolist()})
    ]
