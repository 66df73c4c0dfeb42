"""Random fields: a kernel, a domain, and a plan that keeps the promise."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_count, as_positive, as_real, as_shape, require_finite
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import full_precision
from torchrf._core.memory import MEMORY_LIMIT, require_memory
from torchrf.coefficients import Law, as_law
from torchrf.covariance import Covariance
from torchrf.covariance.mean import Mean
from torchrf.domains import as_domain
from torchrf.expansions import Basis
from torchrf.field import parameters as _parameters
from torchrf.field import state as _state
from torchrf.field.cache import Params, PlannedModule
from torchrf.field.cumulants import remark_on_law, standard_cumulant
from torchrf.field.path import Path, apply_operator, query_points
from torchrf.field.report import Report
from torchrf.io import stored
from torchrf.kernels import ExpansionKernel, parameter_event_shapes
from torchrf.kernels.smoother import kernel_of_smoother
from torchrf.operators import Functionals, Operator, functionals


@stored(
    "field/prior",
    objects="kernel law",
    numbers="tol derivatives validate progress memory_limit _events",
    text="_method",
    mixed="_options",
)
class RandomField(PlannedModule):
    """Random functions f = mean + Σ zₖ wₖ whose covariance Σ wₖ(x) wₖ(y) is the kernel's within `tol`.

    Args:
        kernel: Any single-output GPyTorch kernel; None where `smoother=` sets the covariance.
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
        self.ranges = _parameters.checked_ranges(kernel, self._events, {} if ranges is None else ranges)
        self._first_plan()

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
        return RandomField(
            ExpansionKernel(basis), domain, coefficients=coefficients, method="basis", **options
        )

    @property
    def smoother(self) -> Any:
        """What smooths the white noise, if the user gave it. Its parameters are among the field's."""
        return getattr(self.kernel, "smoother", None)

    @property
    def report(self) -> Report:
        """The method, its size, and its error at the kernel's present parameters."""
        self._follow_kernel()
        checked, plan = self._check(), self._plan
        accuracy = plan.accuracy if checked is None else checked.accuracy
        error = accuracy.error + self._request(()).rounding
        reason = plan.reason
        if checked is not None and not self.law.is_normal:
            with torch.no_grad():
                checked.remark_on_law = checked.remark_on_law or remark_on_law(
                    self.expansion, self._frozen()[1], self._drawn_law(), self.domain
                )
            reason += f"; {checked.remark_on_law}"
        return Report(
            self.expansion.method, self.num_coefficients, error, accuracy.is_bound, reason, self.tol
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
        self.law.check_rsample()
        with self._checks():
            if self._is_stale():
                self._replan()
            expansion = self._plan.expansion
            shape = torch.Size([*as_shape(sample_shape), *self._batch_shape()])
            size = math.prod(shape) * expansion.num_coefficients * self.domain.dtype.itemsize
            require_memory(
                size, self.memory_limit, f"drawing {math.prod(shape)} paths at once", "draw them in batches"
            )
            covariance, basis = self._frozen()
            return self._path(covariance, *expansion.draw(basis, self.law, shape, self.domain, generator))

    @full_precision
    def path(self, z: Any, params: Mapping[str, Any] | None = None) -> Path:
        """The paths with given coefficients, differentiable in them and in the kernel's parameters.

        Args:
            z: `(..., *batch_shape, m)`, broadcast.
            params: Values in natural units that stand in for the kernel's, by a parameter's name or a unique
                end of its dotted name. They broadcast against the leading axes of z.
        """
        with self._checks():
            z = self._checked_coefficients(z)
            given = self._checked_params(params, z.shape[:-1]) if params else {}
            self._warn_if_off(given)
            return self._path(*self._frozen(given), z)

    @full_precision
    def covariance(self, x1: Any, x2: Any = None) -> Tensor:
        """The covariance that the paths really have, `(*batch_shape, n1, n2)`."""
        with self._checks():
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

        with self._checks():
            covariance, basis = self._frozen()
            return apply_operator(missing, self._precise_points(x, "x"), op)

    def skewness(self, x: Any, op: Operator | None = None) -> Tensor:
        """The skewness of the paths, `(*batch_shape, n)`: the law's times Σw³/σ³."""
        return self._cumulant(x, op, 3)

    def excess_kurtosis(self, x: Any, op: Operator | None = None) -> Tensor:
        """The excess kurtosis of the paths, `(*batch_shape, n)`: the law's times Σw⁴/σ⁴."""
        return self._cumulant(x, op, 4)

    def get_extra_state(self) -> Tensor:
        """The plan, as bytes, so that coefficients mean the same paths after `load_state_dict`."""
        self._follow_kernel()
        return _state.pack_plan(self)

    def set_extra_state(self, state: Tensor) -> None:
        """Take over the plan of a `state_dict`."""
        self._follow_kernel()
        _state.restore_plan(self, state)

    def extra_repr(self) -> str:
        return f"domain={self.domain}, method={self._plan.expansion.method!r}, tol={self.tol:g}"

    def _drawn_law(self) -> Law:
        return self.expansion.coefficient_law(self.law)

    @full_precision
    def _cumulant(self, x: Any, op: Operator | None, order: int) -> Tensor:
        with self._checks():
            basis, law, points = self._frozen()[1], self._drawn_law(), self._precise_points(x, "x")
            return apply_operator(lambda at: standard_cumulant(basis, law, at, order), points, op).to(
                self.domain.dtype
            )

    def _path(self, covariance: Covariance, basis: Basis, z: Tensor) -> Path:
        mean = None if self.mean is None else Mean(self.mean)
        path = Path(
            basis,
            z,
            self.domain,
            kernel=covariance,
            mean=mean,
            derivatives=self.derivatives,
            validate=self.validate,
        )
        if self._plan.accuracy.error > 0 and not self._plan.expansion.fixed_size:
            path._tol = self.tol
        return path

    def _checked_coefficients(self, z: Any) -> Tensor:
        z, batch, size = as_real(z, "z"), self._batch_shape(), self._plan.expansion.num_coefficients
        fits = all(
            1 in pair or pair[0] == pair[1] for pair in zip(z.shape[-2::-1], batch[::-1], strict=False)
        )
        if z.dim() == 0 or z.shape[-1] != size or not fits:
            wanted = ", ".join(map(str, ["...", *batch, size]))
            raise ValueError(
                f"z must have shape ({wanted}), ending in num_coefficients; got {tuple(z.shape)}"
            )
        require_finite(z, "z")
        return z.to(self.domain.device, self.domain.dtype, copy=True)

    def _checked_params(self, params: Mapping[str, Any], leading: torch.Size) -> Params:
        leading, checked = broadcast_shapes(leading, self._batch_shape()), {}
        for name, value in _parameters.resolve(self._events, params, "params").items():
            checked[name] = _parameters.laid_out(name, value, self._events[name], leading)
            _parameters.require_valid(self.kernel, name, checked[name])
        return checked

    def _precise_points(self, x: Any, name: str) -> Tensor:
        return query_points(x, self.domain, self.domain.device, name).to(precise_dtype(self.domain.device))
