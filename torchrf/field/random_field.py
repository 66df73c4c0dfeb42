"""Random fields: a kernel, a domain, and a plan that reaches `tol`."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor

from torchrf._core.caching import lasting
from torchrf._core.checks import as_count, as_positive, as_shape
from torchrf._core.devices import converted
from torchrf._core.execution import eager, full_precision, host_checks
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf._core.trees import serving
from torchrf.coefficients import as_law
from torchrf.covariance.mean import Mean
from torchrf.covariance.zonal import require_sphere_points
from torchrf.domains import as_domain
from torchrf.errors import warn_accuracy
from torchrf.expansions import Expansion
from torchrf.field import moments
from torchrf.field.cache import PlanCache
from torchrf.field.job import Job
from torchrf.field.parameters import checked_ranges
from torchrf.field.path import Path
from torchrf.field.path_map import PathMap
from torchrf.field.refusals import require_room
from torchrf.field.report import Report, report_on
from torchrf.field.state import pack_plan, restore_plan
from torchrf.field.target import PriorTarget, Target
from torchrf.io import stored
from torchrf.kernels import ExpansionKernel, freeze, parameter_event_shapes
from torchrf.kernels.convolution import kernel_of_smoother
from torchrf.operators import Operator


@stored(
    "field/prior",
    objects="kernel domain law _target _plans",
    numbers="tol derivatives ranges validate progress memory_limit _events",
    text="_method",
    mixed="_options [mean]",
)
class RandomField(torch.nn.Module):
    """Random functions f = mean + Σ zₖ wₖ whose covariance Σ wₖ(x) wₖ(y) is the kernel's within `tol`.

    Args:
        kernel: Any single-output GPyTorch kernel; None where `smoother=` sets the covariance. A `MultitaskKernel`, an
            `LCMKernel` or a vector kernel gives values a last axis of t outputs, and `tol` holds for each.
        domain: A `Box`, `Grid`, `Sphere` or other domain, or points `(n, d)`. It sets the dtype and the device.
        mean: A number, a function `(n, d) -> (n,)` or a GPyTorch mean. For t outputs, `(t,)` or `(n, t)`.
        coefficients: The law of z: a name, or a distribution, which is standardised.
        method: The expansion; `"auto"` takes the cheapest that reaches `tol`.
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

    Examples:
        >>> import torch, torchrf as rf
        >>> field = rf.RandomField(rf.MaternKernel(nu=1.5, lengthscale=0.1), rf.Grid((64, 48)))
        >>> field.sample((3,)).values().shape
        torch.Size([3, 64, 48])
        >>> field.report.error <= 1e-3
        True
    """

    def __init__(
        self,
        kernel: gpytorch.kernels.Kernel | None,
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
        # A posterior hands in its own target.
        given = isinstance(method_options.get("target"), Target)
        self._target: Target = method_options.pop("target") if given else PriorTarget()
        if method_options.get("smoother") is not None:
            kernel = kernel_of_smoother(kernel, method_options, as_domain(domain), as_positive(tol, "tol"))
        if not isinstance(kernel, gpytorch.kernels.Kernel):
            raise TypeError(f"kernel must be a gpytorch.kernels.Kernel, got {type(kernel).__name__}")
        self.kernel, self.domain, self.mean = kernel, as_domain(domain), mean
        self.law = as_law(coefficients)
        if self.law.needs_cells and method == "auto":
            method = "haar" if "levels" in method_options else "convolution"
        self.tol, self.derivatives = as_positive(tol, "tol"), as_count(derivatives, "derivatives", 0)
        self.validate, self.progress = bool(validate), bool(progress)
        self.memory_limit = as_positive(memory_limit, "memory_limit")
        self._method, self._options = method, method_options
        self._events = parameter_event_shapes(kernel)
        self.ranges = checked_ranges(kernel, self._events, {} if ranges is None else ranges)
        self._start(self._job())

    @classmethod
    def from_basis(
        cls, basis: Callable[[Tensor], Tensor], domain: Any, coefficients: Any = "normal", **options: Any
    ) -> "RandomField":
        """The field Σ zₖ wₖ of the user's own functions, `basis: (n, d) -> (n, m)`.

        Examples:
            >>> import torch, torchrf as rf
            >>> lines = rf.RandomField.from_basis(lambda x: torch.cat([x**0, x], 1), rf.Box(0, 1))
            >>> lines.path(torch.tensor([1.0, 2.0]))([0.25])
            tensor([1.5000]...)
        """
        kernel = ExpansionKernel(basis)
        return RandomField(kernel, domain, coefficients=coefficients, method="basis", **options)

    @property
    def smoother(self) -> Any:
        """What smooths the white noise, if the user gave it. Its parameters are among the field's."""
        return getattr(self.kernel, "smoother", None)

    @property
    def expansion(self) -> Expansion:
        """The plan, with what its method exposes, such as Newton's `.centers`."""
        return path_map(self).expansion

    @property
    def num_coefficients(self) -> int:
        """m, the length of z."""
        return self.expansion.num_coefficients

    @property
    def batch_shape(self) -> torch.Size:
        """The kernel's batch shape, broadcast with a posterior's data sets."""
        return path_map(self).batch_shape

    @property
    def num_outputs(self) -> int | None:
        """How many outputs the kernel has; None for a scalar field."""
        return path_map(self).expansion.outputs

    @property
    def report(self) -> Report:
        """The method, its size, and its error at the kernel's present parameters."""
        return report_on(path_map(self))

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
        self.law.check_rsample()
        paths = path_map(self)
        with host_checks(self.validate):
            frozen = paths.cache.frozen(paths.job, renew=True)
            shape = torch.Size([*as_shape(sample_shape), *paths.batch_shape])
            size = math.prod(shape) * paths.expansion.num_coefficients * self.domain.dtype.itemsize
            what = f"drawing {math.prod(shape)} paths at once"
            require_memory(size, self.memory_limit, what, "draw them in batches")
            return paths.draw(frozen, shape, [generator])

    @full_precision
    def path(self, z: Any, params: Mapping[str, Any] | None = None) -> Path:
        """The paths with given coefficients, of shape `z.shape[:-1]`, differentiable in z and the kernel's parameters.

        Args:
            z: `(..., *batch_shape, m)`, broadcast.
            params: Values in natural units that stand in for the kernel's, by a parameter's name or a unique
                end of its dotted name. They broadcast against the leading axes of z.
        """
        paths = path_map(self)
        with host_checks(self.validate):
            z, given = paths.checked(z, params)
            paths.warn_if_off(given)
            return paths(z, given)

    def covariance(self, x1: Any, x2: Any = None) -> Tensor:
        """The covariance that the paths really have, `(*batch_shape, n1, n2)`.

        With t outputs it is `(*batch_shape, n1 t, n2 t)`, point by point, as in GPyTorch.
        """
        return moments.covariance(path_map(self), x1, x2)

    def truncation_variance(self, x: Any, op: Operator | None = None) -> Tensor:
        """The kernel's variance less the paths', `(*batch_shape, n)`: the squared power function."""
        return moments.truncation_variance(path_map(self), x, op)

    def skewness(self, x: Any, op: Operator | None = None) -> Tensor:
        """The skewness of the paths, `(*batch_shape, n)`: the law's times Σw³/σ³."""
        return moments.cumulant(path_map(self), x, op, 3)

    def excess_kurtosis(self, x: Any, op: Operator | None = None) -> Tensor:
        """The excess kurtosis of the paths, `(*batch_shape, n)`: the law's times Σw⁴/σ⁴."""
        return moments.cumulant(path_map(self), x, op, 4)

    def get_extra_state(self) -> Tensor:
        """The plan, as bytes, so that coefficients mean the same paths after `load_state_dict`."""
        paths = path_map(self)
        return pack_plan(self, paths.job, paths.cache.plan)

    def set_extra_state(self, state: Tensor) -> None:
        """Take over the plan of a `state_dict`."""
        paths = path_map(self)
        self.ranges = restore_plan(self, paths.job, paths.cache, state)

    def extra_repr(self) -> str:
        return f"domain={self.domain}, method={self._plans.plan.expansion.method!r}, tol={self.tol:g}"

    def _job(self) -> Job:
        wanted = self.kernel, self._target, self.domain, self.law, self.tol, self.derivatives, self.ranges
        return Job(*wanted, self._events, self._method, self._options, self.memory_limit, self.progress)

    def _start(self, job: Job) -> None:
        """Make the first plan for a kernel. If that fails, the field is as it was."""
        with lasting():
            require_room(job.domain, job.memory_limit)
            domain = job.domain.precise
            kernel = freeze(job.kernel, dtype=torch.float64, device=domain.device)
            kernel.check_dimension(domain.dim)
            require_sphere_points(kernel, lambda: domain.probes(256), "the domain of a SphereMaternKernel")
            job = job._replace(target=job.target.started(kernel, domain))
            if self.mean is not None:
                points = domain.probes(2).to(self.domain.dtype)
                Mean(self.mean, kernel.outputs).check(points, kernel.batch_shape)
            job, self._plans = PlanCache.start(job)
        self._target, self.ranges, self._events = job.target, job.ranges, job.events

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype, device = converted(fn, self.domain.dtype, self.domain.device)
        super()._apply(fn, recurse)
        self._plans.plan = serving(self._plans.plan, device)
        if device != self.domain.device:
            self._target = self._target.to(device)
        if isinstance(self.mean, Tensor) and not isinstance(self.mean, torch.nn.Parameter):
            self.mean = fn(self.mean)
        self.domain, self._plans.measured = self.domain.to(dtype, device), None
        return self

    def __getstate__(self) -> dict[str, Any]:
        cache = path_map(self).cache
        fresh = PlanCache(cache.plan, cache.warned_outside_ranges)
        return super().__getstate__() | {"_plans": fresh, "_target": copy.copy(self._target)}


def path_map(field: RandomField) -> PathMap:
    """A field's map from coefficients to paths. It plans from scratch if the kernel, or a part, was replaced."""
    job = field._job()
    if eager() and not field._plans.fits(job):
        events = parameter_event_shapes(job.kernel)
        if lost := [name for name in job.ranges if name not in events]:
            warn_accuracy(f"the new kernel has no parameter {lost[0]}, so its range is dropped")
        ranges = {name: ends for name, ends in job.ranges.items() if name in events}
        field._start(job._replace(events=events, ranges=ranges))
        job = field._job()
    return PathMap(job, field._plans, field.mean, field.validate)
