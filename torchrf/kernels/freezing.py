"""From a GPyTorch kernel, ours or theirs, to a `Covariance`."""

import copy
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from torch import Tensor, nn
from torch._subclasses import FakeTensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.checks import as_real
from torchrf._core.devices import has_float64, move
from torchrf._core.execution import eager, untraced
from torchrf._core.trees import captured_parameters
from torchrf.covariance import (
    Constant,
    Cosine,
    Covariance,
    GaussianProfile,
    Linear,
    MaternProfile,
    Periodic,
    Product,
    Profile,
    Radial,
    RationalProfile,
    SpectralMixture,
)
from torchrf.covariance.opaque import Opaque
from torchrf.covariance.outputs import Coregional, MultiOutput, scaled_by, selected, single_output, summed
from torchrf.covariance.user_function import UserFunction
from torchrf.kernels.parameters import constraint_of, event_shape, parameter_owners, require_kernel

_known_dims: weakref.WeakKeyDictionary[Kernel, tuple] = weakref.WeakKeyDictionary()


def freeze(
    kernel: Kernel,
    params: Mapping[str, Tensor] | None = None,
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Covariance:
    """The kernel at its present parameters, as a plain object that does not change when it trains on.

    Args:
        kernel: any single-output GPyTorch kernel, a `MultitaskKernel`, an `LCMKernel` or a vector kernel of ours.
        params: values (*batch, *event) in natural units that replace parameters, by full dotted name.
        dtype: the least precision that the covariance computes in.
        device: where its tensors go; by default they stay where they are, if that device has `dtype`.

    Returns:
        A callable `(a, b) -> (*batch, n1, n2)` on points or functionals. Gradients reach the kernel's
        parameters and `params`.

    Examples:
        >>> from torchrf.kernels import MaternKernel
        >>> covariance = freeze(MaternKernel(nu=0.5), {"lengthscale": torch.tensor([[2.0]])})
        >>> round(covariance(torch.tensor([[0.0]]), torch.tensor([[2.0]])).item(), 4)
        0.3679
    """
    require_kernel(kernel)
    if device is None:
        device = _device_of(kernel)
        if dtype == torch.float64 and not has_float64(device or torch.empty(0).device):
            device = "cpu"
    freezer = Freezer(dtype, device, lasting=eager())
    owners = parameter_owners(kernel) if params else {}
    for name, value in (params or {}).items():
        if name not in owners:
            raise ValueError(f"params names {name!r}, but the kernel's parameters are {list(owners)}")
        module, attribute = owners[name]
        value, event = as_real(value, f"params[{name!r}]"), event_shape(module, attribute)
        batch = value.shape[: max(0, value.dim() - len(event))]
        if any(got not in (1, size) for got, size in zip(value.shape[::-1], event[::-1], strict=False)):
            raise ValueError(
                f"params[{name!r}] must end in the shape {tuple(event)}; got {tuple(value.shape)}"
            )
        own = getattr(module, attribute)
        own_batch = own.shape[: own.dim() - len(event)]
        batch = broadcast_shapes(batch, own_batch) if own_batch else batch
        freezer.replaced.append(
            (
                module,
                attribute.removeprefix("raw_"),
                move(value, freezer.device or own.device).expand(batch + event),
            )
        )
    return freezer.freeze(kernel)


def _device_of(kernel: Kernel) -> torch.device | None:
    for parameter in kernel.parameters():
        return parameter.device
    return None


class Freezer:
    """Reads parameters out of kernels, as copies in one dtype, some of them replaced.

    A covariance that is not `lasting` is used at once, so it may share modules with the kernel.
    """

    def __init__(self, dtype: torch.dtype, device: torch.device | str | None, lasting: bool) -> None:
        self.dtype, self.device, self.lasting = dtype, device, lasting
        self.replaced: list[tuple[nn.Module, str, Tensor]] = []

    def copy(self, value: Tensor) -> Tensor:
        dtype = self.dtype if value.is_floating_point() else None
        moved = move(value, self.device or value.device, dtype)
        return value.clone() if moved is value else moved

    def replacement(self, module: nn.Module, name: str) -> Tensor | None:
        for owner, key, value in self.replaced:
            if owner is module and key == name:
                return value
        return None

    def read(self, module: nn.Module, name: str) -> Tensor:
        """A parameter in natural units."""
        value = self.replacement(module, name)
        return self.copy(getattr(module, name) if value is None else value)

    def row(self, module: nn.Module, name: str) -> Tensor:
        """A parameter laid out as (*batch, 1, k), without the axis of size 1."""
        return self.read(module, name).squeeze(-2)

    def ones(self, kernel: Kernel, *event: int) -> Tensor:
        """Ones (*batch, *event), which give a covariance without parameters its dtype and batch shape."""
        return torch.ones((*kernel.batch_shape, *event), dtype=self.dtype, device=self.device)

    def radial(self, kernel: Kernel, profile: Profile) -> Radial:
        return Radial(profile, self.row(kernel, "lengthscale"))

    def function(self, function: Callable[..., Any], name: str) -> UserFunction:
        """A user's function; if it is a module, with copies of its raw tensors."""
        if not isinstance(function, nn.Module):
            # It computes with the live tensors. These copies tell whatever is kept that they have changed.
            captured = captured_parameters(function) if self.lasting else []
            return UserFunction(
                function, name, {str(k): self.copy(v.detach()) for k, v in enumerate(captured)}
            )
        tensors, batched = UserFunction(function, name).tensors(), {}
        for path, (module, attribute) in parameter_owners(function).items():
            key = path[: path.rfind(".") + 1] + attribute
            tensors[key] = getattr(module, attribute)
            value = self.replacement(module, attribute.removeprefix("raw_"))
            if value is not None:
                if value.shape != tensors[key].shape:
                    batched[key] = len(event_shape(module, attribute))
                constraint, value = constraint_of(module, attribute), value.to(self.dtype)
                tensors[key] = value if constraint is None else constraint.inverse_transform(value)
        state = {key: self.copy(value) for key, value in tensors.items()}
        return UserFunction(_private_copy(function) if self.lasting else function, name, state, batched)

    def freeze(self, kernel: Kernel) -> Covariance:
        """What `kernel(x1, x2)` computes."""
        covariance = self.freeze_forward(kernel)
        if kernel.active_dims is None:
            return covariance
        # The compiler can carry a constant string, but loses track of a constant tuple.
        return selected(covariance, tuple([int(axis) for axis in _active_dims(kernel).split()]))

    def freeze_forward(self, kernel: Kernel) -> Covariance:
        """What `kernel.forward` computes, which leaves out the kernel's own `active_dims`."""
        # A subclass is known only as long as it keeps its parent's `forward`.
        for cls in type(kernel).__mro__:
            if cls in _RULES:
                return _RULES[cls](kernel, self)
            if "_freeze" in cls.__dict__:
                return kernel._freeze(self)
            if "forward" in cls.__dict__:
                break
        return _opaque(kernel, self)


def _private_copy(root: nn.Module) -> nn.Module:
    """A deep copy, even where the module holds tensors with a history, which `deepcopy` refuses."""
    held = [
        value for module in root.modules() for value in (*vars(module).values(), *module._buffers.values())
    ]
    memo = {id(value): value.detach().clone() for value in held if isinstance(value, Tensor)}
    return copy.deepcopy(root, memo).requires_grad_(False)


def _opaque(kernel: Kernel, freezer: Freezer) -> Opaque:
    probe = torch.zeros(1, kernel.ard_num_dims or 1, device="cpu")
    if kernel.num_outputs_per_input(probe, probe) not in (1, (1, 1)):
        raise ValueError(
            "kernel must have a single output, or be a MultitaskKernel, an LCMKernel or a vector kernel of ours, "
            f"but {type(kernel).__name__} has several for each point; use its base kernel, with an operator such as "
            "Gradient() for derivatives"
        )
    if isinstance(kernel, kernels.RFFKernel) and not hasattr(kernel, "randn_weights"):
        raise ValueError("RFFKernel has not drawn its frequencies yet; give it num_dims, or call it once")
    unit = torch.ones((), dtype=freezer.dtype, device=freezer.device)
    return Opaque(unit, freezer.function(kernel, "kernel"))


@untraced
def _active_dims(kernel: Kernel) -> str:
    """Reading them waits for the device, so they are read again only once they have changed."""
    dims = kernel.active_dims
    stamp = (id(dims), 0 if dims.is_inference() else dims._version)
    known = _known_dims.get(kernel)
    if known is None or (known[0] != stamp and not dims.is_meta and not isinstance(dims, FakeTensor)):
        with torch._C._DisableFuncTorch():
            known = _known_dims[kernel] = (stamp, dims, " ".join(map(str, dims.reshape(-1).tolist())))
    return known[2]


def _multitask(kernel: kernels.MultitaskKernel, freezer: Freezer) -> MultiOutput:
    base = single_output(freezer.freeze_forward(kernel.data_covar_module), "the base of a MultitaskKernel")
    tasks = kernel.task_covar_module
    if type(tasks).covar_matrix is not kernels.IndexKernel.covar_matrix:
        raise ValueError(
            f"a MultitaskKernel's task_covar_module must be an IndexKernel; got {type(tasks).__name__}"
        )
    return MultiOutput([Coregional(base, freezer.read(tasks, "covar_factor"), freezer.read(tasks, "var"))])


_RULES: dict[type, Callable[[Any, Freezer], Covariance]] = {
    kernels.ScaleKernel: lambda k, f: scaled_by(f.freeze_forward(k.base_kernel), f.read(k, "outputscale")),
    kernels.AdditiveKernel: lambda k, f: summed([f.freeze(part) for part in k.kernels]),
    kernels.MultitaskKernel: _multitask,
    kernels.LCMKernel: lambda k, f: summed([f.freeze_forward(part) for part in k.covar_module_list]),
    kernels.ProductKernel: lambda k, f: Product(
        [single_output(f.freeze(part), "a factor") for part in k.kernels]
    ),
    kernels.RBFKernel: lambda k, f: f.radial(k, GaussianProfile()),
    kernels.MaternKernel: lambda k, f: f.radial(k, MaternProfile(float(k.nu))),
    kernels.RQKernel: lambda k, f: f.radial(k, RationalProfile(f.read(k, "alpha").squeeze(-1))),
    kernels.PeriodicKernel: lambda k, f: Periodic(f.row(k, "lengthscale"), f.row(k, "period_length")),
    kernels.CosineKernel: lambda k, f: Cosine(f.row(k, "period_length")),
    kernels.LinearKernel: lambda k, f: Linear(f.row(k, "variance")),
    kernels.ConstantKernel: lambda k, f: Constant(f.read(k, "constant").squeeze(-1)),
    kernels.SpectralMixtureKernel: lambda k, f: SpectralMixture(
        f.read(k, "mixture_weights"), f.row(k, "mixture_means"), f.row(k, "mixture_scales")
    ),
}
