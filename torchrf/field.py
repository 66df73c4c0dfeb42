"""Random fields: a kernel, a domain, and a plan that keeps the promise."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from torchrf import _parameters
from torchrf._mean import Mean
from torchrf._planning import (
    Plan,
    choose_anchors,
    make_plan,
    require_positive_definite,
    require_room,
    target_covariance,
)
from torchrf._tensors import (
    MEMORY_LIMIT,
    as_count,
    as_positive,
    as_real,
    full_precision,
    host_checks,
    map_tensors,
    precise_dtype,
    readable,
    require_finite,
    require_memory,
)
from torchrf.coefficients import as_law
from torchrf.domains import as_domain
from torchrf.domains.base import move
from torchrf.errors import ToleranceError, warn_accuracy
from torchrf.expansions import Accuracy, Basis, Expansion, Request
from torchrf.kernels import Covariance, ExpansionKernel, freeze, natural_parameters, parameter_event_shapes
from torchrf.operators import Functionals, Operator, functionals
from torchrf.path import Path, apply_operator, converted, query_points
from torchrf.report import Report

Params = dict[str, Tensor]


@dataclasses.dataclass
class _Checked:
    """What is known at one state of the kernel: the plan's accuracy and, once asked for, its basis."""

    state: list[Tensor]
    accuracy: Accuracy
    frozen: tuple[Covariance, Basis] | None = None


class RandomField(torch.nn.Module):
    """Random functions f = mean + Σ zₖ wₖ whose covariance Σ wₖ(x) wₖ(y) is the kernel's within `tol`.

    Args:
        kernel: Any single-output GPyTorch kernel.
        domain: A `Box`, `Ball`, `Region` or `Grid`, or points `(n, d)`. It sets the dtype and the device.
        mean: A number, a function `(n, d) -> (n,)` or a GPyTorch mean.
        coefficients: The law of z: a name, or a distribution, which is standardised.
        method: The expansion; `"auto"` takes the cheapest that keeps the promise.
        tol: The largest |covariance of the paths − kernel| on the domain, relative to the largest variance.
        derivatives: Extends `tol` to partial derivatives up to this order, each relative to its own variance.
        ranges: `{name: (lowest, highest)}`; one plan keeps `tol` over those values of the kernel's parameters.
            A prior that is registered on the kernel supplies its own.
        validate: False switches off the checks that need the host: NaN, points outside the domain, and whether
            `tol` still holds after the parameters have changed.
        memory_limit: Work that needs more bytes at once is refused before it allocates.
        progress: Show a bar during long work.
        **method_options: Options of the method, such as `rank=`.

    Raises:
        ToleranceError: If `tol` is out of reach.

    Example:
        >>> import torch, torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.1), rf.Grid((64, 48)))
        >>> field.sample((3,)).values().shape
        torch.Size([3, 64, 48])
        >>> field.report.error <= 1e-3
        True
    """

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel,
        domain: Any,
        *,
        mean: Any = None,
        coefficients: Any = "normal",
        method: str = "auto",
        tol: float = 1e-3,
        derivatives: int = 0,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        validate: bool = True,
        memory_limit: float = MEMORY_LIMIT,
        progress: bool = False,
        **method_options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, got {type(kernel).__name__}")
        self.kernel, self.domain, self.mean = kernel, as_domain(domain), mean
        self.law = as_law(coefficients)
        self.tol, self.derivatives = as_positive(tol, "tol"), as_count(derivatives, "derivatives", 0)
        self.validate, self.progress = bool(validate), bool(progress)
        self.memory_limit = as_positive(memory_limit, "memory_limit")
        self._method, self._options = method, method_options
        self._events = parameter_event_shapes(kernel)
        self.ranges = _parameters.checked_ranges(kernel, self._events, {} if ranges is None else ranges)
        self._anchors: Tensor | None = None
        self._warned_outside_ranges = False
        self._checked_cache: _Checked | None = None
        self._plan: Plan
        self._first_plan()

    @classmethod
    def from_basis(
        cls, basis: Callable[[Tensor], Tensor], domain: Any, coefficients: Any = "normal", **options: Any
    ) -> "RandomField":
        """The field Σ zₖ wₖ of the user's own functions, `basis: (n, d) -> (n, m)`.

        Example:
            >>> import torch, torchrf as rf
            >>> lines = rf.RandomField.from_basis(lambda x: torch.cat([x**0, x], 1), rf.Box(0, 1))
            >>> lines.path(torch.tensor([1.0, 2.0]))([0.25])
            tensor([1.5000]...)
        """
        return RandomField(
            ExpansionKernel(basis), domain, coefficients=coefficients, method="basis", **options
        )

    @property
    def expansion(self) -> Expansion:
        """The plan, with what its method exposes, such as Newton's `.centers`."""
        return self._plan.expansion

    @property
    def num_coefficients(self) -> int:
        """m, the length of z."""
        return self.expansion.num_coefficients

    @property
    def batch_shape(self) -> torch.Size:
        """The kernel's batch shape."""
        return self._plan.batch_shape

    @property
    def report(self) -> Report:
        """The method, its size, and its error at the kernel's present parameters."""
        checked, plan = self._check(), self._plan
        accuracy = plan.accuracy if checked is None else checked.accuracy
        error = accuracy.error + self._request(()).rounding
        return Report(
            self.expansion.method, self.num_coefficients, error, accuracy.is_bound, plan.reason, self.tol
        )

    def sample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Path:
        """Independent paths, of shape `(*sample_shape, *batch_shape)`, constant in the kernel's parameters."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator)

    @full_precision
    def rsample(
        self, sample_shape: int | Sequence[int] = (), *, generator: torch.Generator | None = None
    ) -> Path:
        """Like `sample`, but gradients reach the parameters of the kernel and the mean."""
        sizes = sample_shape if isinstance(sample_shape, Sequence) else (sample_shape,)
        shape = torch.Size([*(as_count(n, "sample_shape", 0) for n in sizes), *self.batch_shape])
        with host_checks(self.validate):
            if self._is_stale():
                self._replan()
            size = math.prod(shape) * self.num_coefficients * self.domain.dtype.itemsize
            require_memory(
                size, self.memory_limit, f"drawing {math.prod(shape)} paths at once", "draw them in batches"
            )
            covariance, basis = self._frozen()
            return self._path(
                covariance, *self.expansion.draw(basis, self.law, shape, self.domain, generator)
            )

    @full_precision
    def path(self, z: Any, params: Mapping[str, Any] | None = None) -> Path:
        """The paths with given coefficients, differentiable in them and in the kernel's parameters.

        Args:
            z: `(..., *batch_shape, m)`, broadcast.
            params: Values in natural units that stand in for the kernel's, by a parameter's name or a unique
                end of its dotted name. They broadcast against the leading axes of z.
        """
        with host_checks(self.validate):
            z = self._checked_coefficients(z)
            given = self._checked_params(params, z.shape[:-1]) if params else {}
            self._warn_if_off(given)
            return self._path(*self._frozen(given), z)

    @full_precision
    def covariance(self, x1: Any, x2: Any = None) -> Tensor:
        """The covariance that the paths really have, `(*batch_shape, n1, n2)`."""
        with host_checks(self.validate):
            left = functionals(self._precise_points(x1, "x1"))
            right = left if x2 is None else functionals(self._precise_points(x2, "x2"))
            size = 8 * len(left) * len(right) * math.prod(self.batch_shape)
            require_memory(
                size, self.memory_limit, f"a {len(left)} x {len(right)} covariance", "ask for fewer points"
            )
            self._warn_if_off({})
            return self._frozen()[1].covariance(left, right).to(self.domain.dtype)

    @full_precision
    def truncation_variance(self, x: Any, op: Operator | None = None) -> Tensor:
        """The kernel's variance less the paths', `(*batch_shape, n)`: the squared power function."""

        def missing(at: Functionals) -> Tensor:
            wanted = covariance.diagonal(at)
            gap = wanted - basis.variance(at)
            rounded_below_zero = (gap < 0) & (gap > -self._request(()).rounding * wanted)
            return torch.where(rounded_below_zero, 0, gap).to(self.domain.dtype)

        with host_checks(self.validate):
            covariance, basis = self._frozen()
            return apply_operator(missing, self._precise_points(x, "x"), op)

    def extra_repr(self) -> str:
        return f"domain={self.domain}, method={self.expansion.method!r}, tol={self.tol:g}"

    def _freeze(self, params: Params | None = None, device: torch.device | None = None) -> Covariance:
        """The covariance that the paths should have, with `params` in place of the kernel's own."""
        device = device or self.domain.device
        frozen = freeze(self.kernel, params, dtype=precise_dtype(device), device=device)
        return target_covariance(frozen, self.domain, self._anchors, self.tol)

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
            samples = _parameters.covering_values(varied, self._events) if varied else []
            request = self._request(
                [member for params in [*samples, None] for member in self._members(params)]
            )
            require_positive_definite(request)
            expansion, accuracy, reason = self._make_plan(request)
            if request.domain.device != self.domain.device:
                expansion = map_tensors(expansion, lambda tensor: move(tensor, self.domain.device))
            buffers = [buffer.clone() for buffer in self.kernel.buffers()]
            self._plan = Plan(expansion, accuracy, reason, current, buffers, self._freeze().batch_shape)
            self._checked_cache = _Checked([tensor.clone() for tensor in self._kernel_state()], accuracy)

    def _kernel_state(self) -> list[Tensor]:
        return [*self.kernel.parameters(), *self.kernel.buffers()]

    def _check(self) -> _Checked | None:
        """Bring what is known up to the kernel's present state. None where values cannot be read."""
        if not readable(torch.empty(0, device=self.domain.device)):
            return None
        # GPyTorch sets parameters through `.data`, which leaves no trace but the values themselves.
        state, checked = self._kernel_state(), self._checked_cache
        if checked is None or len(state) != len(checked.state) or not all(map(_equal, state, checked.state)):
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
        buffers = list(self.kernel.buffers())
        if (
            not moved
            and len(buffers) == len(self._plan.buffers)
            and all(map(_equal, buffers, self._plan.buffers))
        ):
            return self._plan.accuracy
        for name, value in moved.items():
            _parameters.require_valid(self.kernel, name, value)
        request = self._request(self._members(params))
        expansion = self.expansion
        if request.domain.device != self.domain.device:
            expansion = map_tensors(expansion, lambda tensor: move(tensor, request.domain.device))
        return Accuracy.worst(
            expansion.accuracy(member, request) for member in _extremes(request, math.prod(self.batch_shape))
        )

    def _covers(self, name: str, value: Tensor) -> bool:
        return (
            self._in_range(name, value) if name in self.ranges else _equal(value, self._plan.parameters[name])
        )

    def _in_range(self, name: str, value: Tensor) -> bool:
        (low, high), (least, most) = self.ranges[name], (float(end) for end in value.detach().aminmax())
        return low - 1e-6 * abs(low) <= least and most <= high + 1e-6 * abs(high)

    def _is_stale(self) -> bool:
        checked = self._check()
        return checked is not None and self._breaks_promise(checked.accuracy)

    def _breaks_promise(self, accuracy: Accuracy) -> bool:
        return not (self.expansion.fixed_size or self._request(()).accepts(accuracy))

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
            return covariance, self.expansion.basis(covariance)
        if checked.frozen is None:
            with torch.inference_mode(False), torch.no_grad():
                covariance = self._freeze()
                checked.frozen = covariance, self.expansion.basis(covariance)
        return checked.frozen

    def _path(self, covariance: Covariance, basis: Basis, z: Tensor) -> Path:
        mean = None if self.mean is None else Mean(self.mean)
        return Path(
            basis,
            z,
            self.domain,
            kernel=covariance,
            mean=mean,
            derivatives=self.derivatives,
            validate=self.validate,
        )

    def _checked_coefficients(self, z: Any) -> Tensor:
        z = as_real(z, "z")
        fits = all(
            1 in pair or pair[0] == pair[1]
            for pair in zip(z.shape[-2::-1], self.batch_shape[::-1], strict=False)
        )
        if z.dim() == 0 or z.shape[-1] != self.num_coefficients or not fits:
            wanted = ", ".join(map(str, ["...", *self.batch_shape, self.num_coefficients]))
            raise ValueError(
                f"z must have shape ({wanted}), ending in num_coefficients; got {tuple(z.shape)}"
            )
        require_finite(z, "z")
        return z.to(self.domain.device, self.domain.dtype, copy=True)

    def _checked_params(self, params: Mapping[str, Any], leading: torch.Size) -> Params:
        leading, checked = torch.broadcast_shapes(leading, self.batch_shape), {}
        for name, value in _parameters.resolve(self._events, params, "params").items():
            checked[name] = _parameters.laid_out(name, value, self._events[name], leading)
            _parameters.require_valid(self.kernel, name, checked[name])
        return checked

    def _precise_points(self, x: Any, name: str) -> Tensor:
        return query_points(x, self.domain, self.domain.device, name).to(precise_dtype(self.domain.device))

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
        return {**super().__getstate__(), "_checked_cache": None}


def _equal(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.device == second.device and torch.equal(first, second)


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
