"""Drawn functions."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.devices import converted, move, move_like, precise_device, precise_dtype
from torchrf._core.execution import eager, full_precision, host_checks, readable, version_of
from torchrf._core.point_sets import PointSets
from torchrf._core.products import may_round
from torchrf._core.trees import map_tensors, serving
from torchrf.covariance import Covariance
from torchrf.covariance.mean import Mean
from torchrf.domains import Domain, FiniteDomain, Grid, LonLatGrid, Region
from torchrf.expansions import Basis
from torchrf.expansions.base import values_on
from torchrf.field.checks import warn_between_points, warn_if_truncated, warn_if_unresolved, warn_outside
from torchrf.field.narrowing import basis_for
from torchrf.field.queries import apply_operator, query_points, query_sets
from torchrf.field.surface import on_domain
from torchrf.io import stored
from torchrf.operators import Functionals, Operator


@stored(
    "field/path",
    objects="domain? _basis _kernel? _mean?",
    tensors="_selection?",
    numbers="validate _derivatives [_tol?]",
    caches="_prepared_cache checked_cache",
)
class Path(torch.nn.Module):
    """Fixed functions f = mean + Σ zₖ wₖ, as `RandomField.sample`, `rsample` and `path` return them.

    A path holds its own copy of the kernel's parameters, so it stays the same function while the kernel trains.

    Attributes:
        coefficients: z, `(..., m)`.
        domain: Where `tol` holds, if anywhere in particular.
        validate: Whether calls run the checks that need the host: NaN, points outside the domain, and the
            variance of derivatives.

    Examples:
        >>> import torch, torchrf as rf
        >>> f = rf.RandomField(rf.MaternKernel(nu=3.5), rf.Box([0, 0], [1, 1]), derivatives=1).sample((8,))
        >>> x = torch.rand(5, 2)
        >>> f(x).shape, f(x, rf.Gradient()).shape, f[0](rf.Grid((3, 4))).shape
        (torch.Size([8, 5]), torch.Size([8, 5, 2]), torch.Size([3, 4]))
    """

    coefficients: Tensor
    # The field's `tol`, where the paths must keep it and are not exact.
    _tol: float | None = None
    # The calls that were checked between a finite domain's points, shared by all paths of one field.
    checked_cache: set | None = None

    def __init__(
        self,
        basis: Basis,
        coefficients: Tensor,
        domain: Domain | None = None,
        *,
        kernel: Covariance | None = None,
        mean: Mean | None = None,
        derivatives: int = 0,
        tol: float | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__()
        self.register_buffer("coefficients", coefficients)
        self.domain, self.validate = domain, validate
        self._basis, self._kernel, self._mean, self._derivatives = basis, kernel, mean, derivatives
        self._tol = tol
        self._selection: Tensor | None = None
        self._prepared_cache: dict[torch.dtype, tuple[Any, Any]] | None = None

    @property
    def shape(self) -> torch.Size:
        """The leading axes of every result: `(*sample_shape, *kernel.batch_shape)`."""
        return self._full_shape if self._selection is None else self._selection.shape

    @property
    def num_outputs(self) -> int | None:
        """The size of the last axis of a field with several outputs; None for a scalar field, which has none."""
        return self._basis.outputs

    @property
    def _full_shape(self) -> torch.Size:
        return broadcast_shapes(self.coefficients.shape[:-1], self._basis.batch_shape)

    @property
    def _working_basis(self) -> Basis:
        return basis_for(self._basis, self.coefficients.device, self.domain, self._derivatives, self._tol)

    @full_precision
    def forward(self, x: Any, op: Operator | None = None) -> Tensor:
        """The paths, or an operator applied to them, at points `(..., n, d)` or on a Grid.

        The leading axes of x broadcast against `shape`, so `(8, n, d)` gives each of 8 paths its own points.

        Returns:
            `(*shape, n)` or `(*shape, *grid.shape)`. `Gradient()` adds a last axis of size d, and several
            outputs add one of their own.
        """
        with host_checks(self.validate):
            if op is None and isinstance(x, Grid | LonLatGrid) and self._has_route_to(x):
                return self._values_on(x.to(self.coefficients.dtype, self.coefficients.device))
            x, op = on_domain(self.domain, x, op)
            dim, device = self.domain.dim if self.domain else None, self.coefficients.device
            points = query_sets(x, lambda one: query_points(one, dim, device))
            shape = x.shape if isinstance(x, FiniteDomain) else None
            return apply_operator(self._evaluate, points, op, shape, self._basis.outputs, self.shape)

    @full_precision
    def values(self) -> Tensor:
        """The paths on the field's own Grid or point set, `(*shape, *domain.shape)`, by the fastest route."""
        domain = self.domain
        if not isinstance(domain, FiniteDomain):
            raise TypeError(
                "values() needs a field on a Grid or a point set; call the path on points instead: f(x)"
            )
        with host_checks(self.validate):
            return self._values_on(domain)

    def __getitem__(self, index: Any) -> "Path":
        """Some of the paths, indexed like a tensor of shape `self.shape`."""
        z, parts = self.coefficients, index if isinstance(index, tuple) else (index,)
        batch = len(self._basis.batch_shape)
        leading_only = all(isinstance(part, int | slice) for part in parts) and len(parts) < z.dim() - batch
        selection = None
        if self._selection is None and (batch == 0 or leading_only):
            if sum(part is not None and part is not Ellipsis for part in parts) >= z.dim():
                raise IndexError(f"too many indices for paths of shape {tuple(self.shape)}")
            z = z[(*parts, slice(None))]
        elif self._selection is None:
            selection = torch.arange(math.prod(self.shape), device=z.device).reshape(self.shape)[index]
        else:
            selection = self._selection[index]
        basis = self._basis
        if selection is not None and z.shape[:-1] == basis.batch_shape:
            taken = basis.take(selection.to(precise_device(z.device)))
            if taken is not None:
                basis, z, selection = taken, z.reshape(-1, z.shape[-1])[selection], None
        path = Path(basis, z, self.domain, kernel=self._kernel, mean=self._mean, validate=self.validate)
        path._derivatives, path._tol, path._selection = self._derivatives, self._tol, selection
        path.checked_cache = self.checked_cache
        return path

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single path has no length")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def extra_repr(self) -> str:
        return f"shape={tuple(self.shape)}, coefficients={self.coefficients.shape[-1]}, domain={self.domain}"

    def _has_route_to(self, grid: Grid | LonLatGrid) -> bool:
        domain = self.domain
        if domain is None or grid.dim != domain.dim or grid.sphere_radius != domain.sphere_radius:
            return False
        if self._basis.any_grid:
            pairs = zip(grid.bounds, domain.bounds, strict=True)
            return all(outer[0] <= inner[0] and inner[1] <= outer[1] for inner, outer in pairs)
        same_nodes = isinstance(domain, type(grid)) and grid.shape == domain.shape
        return same_nodes and (grid.bounds, grid.periodic) == (domain.bounds, domain.periodic)

    def _values_on(self, domain: FiniteDomain) -> Tensor:
        domain = domain.precise
        values = values_on(self._working_basis, self.coefficients.to(self._dtype()), domain)
        last = (self._basis.outputs,) if self._basis.outputs else ()
        if self._mean is not None:
            mean = move(self._mean.values(domain.points), values.device)
            values = values + mean.unflatten(-1 - len(last), domain.shape)
        return self._finished(values, (*domain.shape, *last)).contiguous()

    def _evaluate(self, at: Functionals, sets: PointSets | None = None) -> Tensor:
        if sets is not None and (self._selection is not None or self.coefficients.shape[:-1] != self.shape):
            # The paths were picked from a kernel's batch, or share their coefficients across it.
            return sets.one_by_one(lambda _, rows: self._evaluate(at[rows]))
        if self._kernel is not None and at.order > 0 and at.order >= self._kernel.smoothness:
            # Raises SmoothnessError, unless the kernel is smoother along the axes in question.
            self._kernel.diagonal(at[:1])
        if readable(at.points) and len(at):
            self._check(at)
        # A derivative magnifies the rounding of values on a lattice by a power of its spacing.
        differentiated = at.order > 0 or (self._derivatives > 0 and at.points.requires_grad)
        basis, state = self._working_basis, self._prepared(self._dtype(differentiated))
        values = basis.evaluate(state, at) if sets is None else basis.evaluate_sets(state, at, sets)
        if self._mean is not None:
            mean = move(self._mean(at), values.device)
            values = values + (mean if sets is None else sets.own(mean))
        return self._finished(values, (len(at),))

    def _check(self, at: Functionals) -> None:
        kernel, domain = self._kernel, self.domain and self.domain.precise
        warn_outside(domain, at)
        if kernel is not None and at.order > self._derivatives:
            warn_if_truncated(kernel, self._basis, at, self._derivatives)
        elif kernel is not None and domain is not None and self._tol is not None:
            if kernel.uneven_part is not None:
                warn_if_unresolved(kernel, self._basis, at, domain, self._tol)
            elif isinstance(domain, FiniteDomain):
                self.checked_cache = set() if self.checked_cache is None else self.checked_cache
                warn_between_points(kernel, self._basis, at, domain, self._tol, self.checked_cache)

    def _dtype(self, precise: bool = False) -> torch.dtype:
        z = self.coefficients
        rounds = not self._basis.guards_products and may_round(z.device)
        return precise_dtype(z.device) if precise or rounds else z.dtype

    def _finished(self, values: Tensor, trailing: tuple[int, ...]) -> Tensor:
        values = move_like(values, self.coefficients)
        if self._selection is None:
            return values
        return values.reshape(math.prod(self._full_shape), *trailing)[self._selection]

    def _prepared(self, dtype: torch.dtype) -> Any:
        z = self.coefficients
        if not eager():
            return self._working_basis.prepare(z.to(dtype))
        # What was prepared without a graph, or for inference only, must not serve a call that needs gradients.
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        key = id(z), version_of(z), z.requires_grad, modes
        known = self._prepared_cache or {}
        if dtype in known and known[dtype][0] == key:
            return known[dtype][1]
        prepared = self._working_basis.prepare(z.to(dtype))
        if not (z.requires_grad and z.is_leaf):
            self._prepared_cache = {**known, dtype: (key, prepared)}
        return prepared

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        dtype, device = converted(fn, self.coefficients.dtype, self.coefficients.device)
        super()._apply(fn, recurse)
        self._basis, self._kernel, self._mean = serving((self._basis, self._kernel, self._mean), device)
        self._selection = None if self._selection is None else self._selection.to(device)
        self.domain, self._prepared_cache = self.domain and self.domain.to(dtype, device), None
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Copies and saved paths are the same functions, cut loose from the autograd graph."""
        state = map_tensors(
            {**super().__getstate__(), "_prepared_cache": None, "checked_cache": None}, Tensor.detach
        )
        if isinstance(self.domain, Region):
            state["domain"] = self.domain._portable()
        return state
