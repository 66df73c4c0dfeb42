"""The base of our GPyTorch kernels: a subclass holds parameters and says which `Covariance` they make."""

import copy
import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.priors import Prior
from torch import Tensor, nn

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_real, require_finite
from torchrf._core.devices import move
from torchrf.covariance import Covariance
from torchrf.errors import warn
from torchrf.io import Getter, Setter, stored
from torchrf.kernels.freezing import Freezer, freeze
from torchrf.kernels.parameters import assign, constraint_of, natural_value, positive_tensor, require_kernel
from torchrf.operators import Functionals
from torchrf.operators.autodiff import has_other_leaf

_COMMON_KEYWORDS = ("ard_num_dims", "batch_shape", "active_dims")
_LENGTHSCALE_KEYWORDS = ("lengthscale_prior", "lengthscale_constraint")


class FreezableKernel(Kernel):
    """A GPyTorch kernel that computes through the `Covariance` that its `_freeze` gives."""

    def __init__(self, **kwargs: Any) -> None:
        allowed = _COMMON_KEYWORDS + (_LENGTHSCALE_KEYWORDS if self.has_lengthscale else ())
        for key in kwargs:
            if key not in allowed:
                own = [name for name in inspect.signature(type(self)).parameters if name != "kwargs"]
                raise TypeError(f"{type(self).__name__} has no keyword {key!r}; it takes {[*own, *allowed]}")
        if kwargs.get("batch_shape") is not None:
            kwargs["batch_shape"] = torch.Size(kwargs["batch_shape"])
        super().__init__(**kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor) and isinstance(self.__dict__.get(name), float):
            value = float(self._value_alone(name, value))
        if isinstance(value, nn.Parameter) and isinstance(getattr(type(self), name, None), property):
            # A Module would register it under this name, where nothing reads it, instead of calling the setter.
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _freeze(self, freezer: Freezer) -> Covariance:
        raise NotImplementedError

    def _mark_placement(self) -> None:
        """Give a kernel without parameters a tensor that follows `.to`, so that it has a dtype and a device."""
        if not list(self.parameters()):
            self.register_buffer("_placement", torch.empty(0), persistent=False)

    def _placed_parameters(self) -> list[Tensor]:
        return list(self.parameters())

    def _placed(self, what: str) -> Any:
        markers = [buffer for name, buffer in self.named_buffers() if name.endswith("_placement")]
        found = {getattr(tensor, what) for tensor in [*self._placed_parameters(), *markers]}
        if len(found) > 1 and not self.has_lengthscale:
            raise RuntimeError(f"The kernel's parameters have multiple {what}s: {found}.")
        return found.pop() if len(found) == 1 else getattr(super(), what)

    @property
    def batch_shape(self) -> torch.Size:
        # GPyTorch's own imports SymPy for a kernel with parts, which takes over a second.
        return broadcast_shapes(self._batch_shape, *[part.batch_shape for part in self.sub_kernels()])

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape

    @property
    def dtype(self) -> torch.dtype:
        return self._placed("dtype")

    @property
    def device(self) -> torch.device | None:
        return self._placed("device")

    def _add_parameter(
        self,
        name: str,
        value: Tensor,
        event: tuple[int, ...],
        prior: Prior | None,
        constraint: Interval | None,
    ) -> None:
        """Register `raw_<name>`. The class must have the `natural_property` of that name."""
        self.register_parameter(f"raw_{name}", nn.Parameter(torch.zeros((*self.batch_shape, *event))))
        if constraint is not None:
            self.register_constraint(f"raw_{name}", constraint)
        if constraint is None or constraint.initial_value is None:
            assign(self, name, value)
        if prior is not None:
            if not isinstance(prior, Prior):
                raise TypeError(f"{name}_prior must be a gpytorch.priors.Prior, got {prior!r}")
            self.register_prior(f"{name}_prior", prior, Getter(name), Setter(name))

    def _add_positive(self, name: str, value: Any, prior: Prior | None, constraint: Interval | None) -> None:
        constraint = Positive() if constraint is None else constraint
        self._add_parameter(name, positive_tensor(value, name), (), prior, constraint)

    def _value_alone(self, name: str, value: Any) -> Tensor:
        """What a setter keeps, as GPyTorch's do. Warns if that cuts off a gradient from outside the kernel."""
        value = as_real(value, name)
        if torch.is_grad_enabled() and has_other_leaf(value, list(self.parameters())):
            warn(
                f"{name} is set from a tensor that requires a gradient. Its value is taken, but no gradient is "
                "passed on to it: detach it if that is what you mean, or pass it through params="
            )
        return value.detach()

    def _set_parameter(self, name: str, value: Any) -> None:
        raw, constraint = getattr(self, f"raw_{name}"), constraint_of(self, f"raw_{name}")
        value = move(as_real(value, name), raw.device)
        if isinstance(raw, nn.Parameter):
            require_finite(value, name)
            assign(self, name, self._value_alone(name, value))
        else:
            # In one of GPyTorch's random modules, the value keeps its history.
            self.initialize(
                **{f"raw_{name}": value if constraint is None else constraint.inverse_transform(value)}
            )

    def __call__(self, x1: Any, x2: Any = None, diag: bool = False, **params: Any) -> Any:
        x1, x2 = as_real(x1, "x1"), None if x2 is None else as_real(x2, "x2")
        if diag and x1.dim() <= len(self.batch_shape) + 1:
            # GPyTorch would take a batch of n diagonals for a full matrix.
            x1 = x1.unsqueeze(-1) if x1.dim() == 1 else x1
            x1 = x1.expand(*broadcast_shapes(self.batch_shape, x1.shape[:-2]), -1, -1)
        if not params.get("last_dim_is_batch"):
            # Refuse now, not when the lazy matrix is first used.
            dim = 1 if x1.dim() == 1 else x1.shape[-1]
            dim = dim if self.active_dims is None else self.active_dims.numel()
            if self.ard_num_dims not in (None, dim):
                raise ValueError(
                    f"the kernel has ard_num_dims={self.ard_num_dims}, but the points have dimension {dim}"
                )
            self._frozen_for(x1, x1).check_dimension(dim)
        return super().__call__(x1, x2, diag=diag, **params)

    def _freezer_for(self, x1: Tensor, x2: Tensor) -> Freezer:
        dtype = torch.promote_types(x1.dtype, x2.dtype)
        for parameter in self.parameters():
            dtype = torch.promote_types(dtype, parameter.dtype)
        return Freezer(dtype, x1.device, lasting=False)

    def _frozen_for(self, x1: Tensor, x2: Tensor) -> Covariance:
        return self._freeze(self._freezer_for(x1, x2))

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        covariance = self._frozen_for(x1, x2)
        batch = broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        if last_dim_is_batch:
            x1, x2 = [x.expand(*batch, -1, -1).movedim(-1, 0).unsqueeze(-1) for x in (x1, x2)]
        left, right = Functionals(x1), Functionals(x2)
        values = covariance.diagonal(left, right).unsqueeze(-1) if diag else covariance(left, right)
        values = values.movedim(0, -3) if last_dim_is_batch else values.expand(*batch, -1, -1)
        return values.squeeze(-1) if diag else values

    def spectral_density(self, omega: Any) -> Tensor:
        """S (*batch, n) at the angular frequencies (n, d), where K(τ) = ∫ S(ω) exp(iω·τ) dω."""
        return spectral_density(self, omega)

    def _rebatched(self, shape: torch.Size, change: Callable[[Tensor], Tensor], child: Callable) -> Self:
        # GPyTorch's own versions also index the buffers, and ours (active_dims, anchors) have no batch axes.
        kernel = copy.deepcopy(self)
        for name, parameter in self.named_parameters(recurse=False):
            getattr(kernel, name).data = change(parameter.data).clone()
        for name, module in self.named_children():
            if isinstance(module, Kernel) and module.batch_shape:
                setattr(kernel, name, child(module.expand_batch(self.batch_shape)))
        kernel.batch_shape = shape
        return kernel

    def __getitem__(self, index: Any) -> Self:
        if not self.batch_shape:
            return self
        shape = torch.empty(self.batch_shape)[index].shape
        return self._rebatched(shape, lambda data: data[index], lambda module: module[index])

    def expand_batch(self, *sizes: Any) -> Self:
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        if shape == self.batch_shape:
            return self
        dims = len(self.batch_shape)
        return self._rebatched(
            shape,
            lambda data: data.expand(shape + data.shape[dims:]),
            lambda module: module.expand_batch(shape),
        )


def natural_property(name: str, doc: str) -> Any:
    """The property, in natural units, of a parameter that `_add_parameter` registers."""
    return property(
        lambda kernel: natural_value(kernel, f"raw_{name}"),
        lambda kernel, value: kernel._set_parameter(name, value),
        doc=doc,
    )


class LengthscaleKernel(FreezableKernel):
    """A kernel with a lengthscale that is set in the constructor: a number, or a list with one per axis."""

    has_lengthscale = True

    def __init__(self, lengthscale: Any, **kwargs: Any) -> None:
        value = positive_tensor(lengthscale, "lengthscale")
        if value.dim() > 0 and value.shape[-1] > 1:
            if kwargs.get("ard_num_dims") not in (None, value.shape[-1]):
                raise ValueError(
                    f"lengthscale has {value.shape[-1]} entries, but ard_num_dims is {kwargs['ard_num_dims']}"
                )
            kwargs["ard_num_dims"] = value.shape[-1]
        if value.dim() == 2 and value.shape[0] > 1 and kwargs.get("batch_shape"):
            value = value.unsqueeze(-2)
        if value.dim() > 2 and kwargs.get("batch_shape") is None:
            kwargs["batch_shape"] = value.shape[:-2]
        super().__init__(**kwargs)
        # With the lengthscale left at its default, a constraint that excludes it or brings its own value wins.
        constraint = self.raw_lengthscale_constraint
        is_default = isinstance(lengthscale, float) and lengthscale == 1.0
        fits = constraint.initial_value is None and bool(constraint.inverse_transform(value).isfinite().all())
        if fits or not is_default:
            assign(self, "lengthscale", value)

    def _set_lengthscale(self, value: Any) -> None:
        self._set_parameter("lengthscale", value)


@stored("kernel/wrapper", objects="base_kernel")
class WrapperKernel(FreezableKernel):
    """A kernel made from another, its `base_kernel`."""

    def __init__(self, base: Kernel, **kwargs: Any) -> None:
        require_kernel(base, "base")
        super().__init__(**kwargs)
        self.base_kernel = base

    @property
    def is_stationary(self) -> bool:
        return self.base_kernel.is_stationary


def scaled(kernel: Kernel, variance: Any, **kwargs: Any) -> ScaleKernel:
    """variance · K, as a `gpytorch.kernels.ScaleKernel` whose output scale starts at `variance`.

    Args:
        kernel: any GPyTorch kernel.
        variance: a positive number, or one for each member of a batch.
        **kwargs: `outputscale_prior`, `outputscale_constraint` or `batch_shape`.

    Examples:
        >>> from torchrf.kernels import MaternKernel
        >>> round(scaled(MaternKernel(), 4.0)(torch.zeros(1, 2), diag=True).item(), 5)
        4.0
    """
    require_kernel(kernel)
    for key in kwargs:
        if key not in ("outputscale_prior", "outputscale_constraint", "batch_shape"):
            raise TypeError(f"scaled has no keyword {key!r}; set it on the kernel")
    value = positive_tensor(variance, "variance")
    kwargs["batch_shape"] = torch.Size(kwargs.get("batch_shape", value.shape))
    try:
        broadcast_shapes(kwargs["batch_shape"], kernel.batch_shape)
    except RuntimeError:
        shapes = f"{tuple(kernel.batch_shape)}; got {tuple(kwargs['batch_shape'])}"
        raise ValueError(f"variance must broadcast against the kernel's batch_shape {shapes}") from None
    result = ScaleKernel(kernel, **kwargs)
    for parameter in list(kernel.parameters())[:1]:
        result.raw_outputscale.data = result.raw_outputscale.data.to(parameter)
    assign(result, "outputscale", value)
    return result


def spectral_density(kernel: Kernel, omega: Any) -> Tensor:
    """The spectral density of a stationary kernel, ours or GPyTorch's: K(τ) = ∫ S(ω) exp(iω·τ) dω.

    Args:
        kernel: a stationary kernel whose spectrum has a density.
        omega: angular frequencies (n, d).

    Returns:
        S, of shape (*batch, n), differentiable in the kernel's parameters.

    Examples:
        >>> from torchrf.kernels import MaternKernel
        >>> round(spectral_density(MaternKernel(nu=0.5), [0.0]).item() * torch.pi, 5)
        1.0
    """
    omega = as_real(omega, "omega")
    require_finite(omega, "omega")
    return freeze(kernel, dtype=omega.dtype, device=omega.device).spectral_density(omega)
