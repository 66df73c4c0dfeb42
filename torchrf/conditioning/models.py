"""Reading a kernel, data and a mean out of GPyTorch's and BoTorch's models."""

import contextlib
import copy
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator import LinearOperator
from torch import Tensor

from torchrf._core.devices import has_float64
from torchrf.conditioning.agreement import check_agreement, is_botorch
from torchrf.conditioning.observation import Observation
from torchrf.covariance import Covariance, Mapped
from torchrf.covariance.mean import Mean
from torchrf.io import stored
from torchrf.kernels import freeze
from torchrf.kernels.freezing import Freezer


@stored("kernel/warped", objects="base_kernel transform")
class WarpedKernel(gpytorch.kernels.Kernel):
    """base(T(x), T(y)) for an input transform T."""

    def __init__(self, base: gpytorch.kernels.Kernel, transform: torch.nn.Module) -> None:
        super().__init__()
        self.base_kernel, self.transform = base, transform

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return self.base_kernel(self.transform(x1), self.transform(x2), diag=diag, **params)


@stored("kernel/stretched")
class StretchedKernel(WarpedKernel):
    """A stationary kernel of rescaled inputs, in a form that the fast methods recognise."""

    transform: "Rescaling"

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Mapped(freezer.freeze(self.base_kernel), torch.diag(freezer.copy(self.transform.factor)))


@stored("transform/affine")
class Rescaling(torch.nn.Module):
    """x ↦ shift + factor x, axis by axis."""

    shift: Tensor
    factor: Tensor

    def __init__(self, shift: Tensor, factor: Tensor) -> None:
        super().__init__()
        self.register_buffer("shift", shift)
        self.register_buffer("factor", factor)

    def forward(self, x: Tensor) -> Tensor:
        return self.shift + self.factor * x


def read_model(model: Any) -> tuple[gpytorch.kernels.Kernel, Observation, torch.nn.Module]:
    """Copies of the model's prior and its data, in raw units, checked against the model's own predictions."""
    _check_model(model)
    dtype, device, precise = model.train_inputs[0].dtype, model.train_inputs[0].device, torch.float64
    with torch.no_grad(), contextlib.nullcontext() if has_float64(device) else torch.device("cpu"):
        model = _evaluation_copy(model)
        if not has_float64(device):
            model.cpu()
        given = _raw_inputs(model, precise)
        x, y = given.to(precise), model.train_targets.detach()
        model.to(precise)
        kernel, mean = copy.deepcopy(model.covar_module), copy.deepcopy(model.mean_module)
        noise = model.likelihood.noise.detach()
        unit: Tensor | float = 1.0
        if hasattr(model, "input_transform"):
            kernel, transform = _fold_inputs(kernel, copy.deepcopy(model.input_transform), x)
            mean = torch.nn.Sequential(transform, mean)
        if hasattr(model, "outcome_transform"):
            outcome = _outcome_map(model.outcome_transform, precise)
            unit = outcome.factor.square()
            kernel = gpytorch.kernels.ScaleKernel(kernel).to(unit)
            kernel.outputscale = unit
            kernel.raw_outputscale.requires_grad_(False)
            mean, y = torch.nn.Sequential(mean, outcome), outcome(y.to(precise))
        observation = Observation(given, y, noise=noise * unit)
        observation.dtype, observation._device = dtype, device

        covariance, frozen_mean = freeze(kernel, dtype=precise), Mean(mean)
        if getattr(model, "_has_transformed_inputs", False):
            # They were rounded to the model's own dtype.
            model.set_train_data(model.input_transform(x), strict=False)
        check_agreement(
            model, lambda at: (frozen_mean.values(at), covariance(at, at)), x, y.to(precise), unit
        )
    return kernel, observation, mean


def _evaluation_copy(model: Any) -> Any:
    """The model as it would predict, with modules of its own and no cached solve."""
    twin = copy.copy(model)
    # `deepcopy` refuses tensors that have a history.
    held = [value for part in model.modules() for value in (*vars(part).values(), *part._buffers.values())]
    memo: dict[int, Any] = {
        id(item): item.detach().clone() for item in held if isinstance(item, Tensor) and not item.is_leaf
    }
    memo |= {id(item): item.detach() for item in held if isinstance(item, LinearOperator)}
    for store in ("_modules", "_parameters", "_buffers"):
        vars(twin)[store] = copy.deepcopy(vars(model)[store], memo)
    for part in twin.modules():
        if isinstance(part, gpytorch.Module):
            part._clear_cache()
    twin.eval()
    return twin


def _raw_inputs(model: Any, precise: torch.dtype) -> Tensor:
    """The points that the model's input transform maps to the inputs it predicts from."""
    inputs = model.train_inputs[0].detach()
    if not getattr(model, "_has_transformed_inputs", False):
        return inputs
    for step in _steps(model.input_transform):
        if not (getattr(step, "transform_on_train", True) and getattr(step, "transform_on_eval", True)):
            raise ValueError(
                f"the input transform {type(step).__name__} must apply in both training and evaluation"
            )

    def maps_to_inputs(transform: Any, x: Tensor, rounding: float) -> bool:
        image = transform(x)
        return image.shape == inputs.shape and bool(
            ((image - inputs).abs() <= rounding * inputs.abs().amax(0)).all()
        )

    # BoTorch keeps the raw inputs, but `set_train_data` in evaluation mode leaves them stale.
    kept = model._original_train_inputs.detach()
    if maps_to_inputs(model.input_transform, kept.to(inputs), 16 * torch.finfo(kept.dtype).eps):
        return kept
    transform = copy.deepcopy(model.input_transform).to(precise)
    with contextlib.suppress(NotImplementedError):
        recovered = transform.untransform(inputs.to(precise))
        if maps_to_inputs(transform, recovered, 1e-6):
            return recovered
    raise ValueError(
        "the model's training inputs are not the image of any raw inputs that can be recovered, as happens "
        "after set_train_data in evaluation mode; call model.train(), and then set_train_data with raw inputs"
    )


def _steps(transform: Any) -> list[Any]:
    return list(transform.values()) if isinstance(transform, torch.nn.ModuleDict) else [transform]


def _check_model(model: Any) -> None:
    if not isinstance(model, gpytorch.models.ExactGP):
        raise TypeError(f"model must be a gpytorch.models.ExactGP; got {type(model).__name__}")
    if not model.train_inputs or model.train_targets is None:
        raise ValueError("model has no training data; give it some with set_train_data")
    if not isinstance(model.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood):
        raise TypeError(
            "model must have a GaussianLikelihood or a FixedNoiseGaussianLikelihood, with one output; "
            f"got {type(model.likelihood).__name__}"
        )
    batched = model.train_targets.dim() != 1 or model.likelihood.noise.dim() > 1
    if len(model.train_inputs) != 1 or model.train_inputs[0].dim() != 2 or batched:
        raise ValueError("model must have one input tensor, one output and no batch; convert each on its own")
    if not hasattr(model, "mean_module") or not hasattr(model, "covar_module"):
        raise TypeError(
            "model must keep its mean in mean_module and its kernel in covar_module; "
            "otherwise call condition(kernel, Observation(x, y, noise=...), mean=...) yourself"
        )
    if any(isinstance(part, gpytorch.kernels.InducingPointKernel) for part in model.covar_module.modules()):
        raise TypeError("model has an InducingPointKernel, whose prediction is not an exact posterior")


def _fold_inputs(
    kernel: gpytorch.kernels.Kernel, transform: Any, x: Tensor
) -> tuple[gpytorch.kernels.Kernel, torch.nn.Module]:
    """The kernel of the raw inputs. An affine map keeps a stationary kernel's fast methods."""
    if all(is_botorch(step, "AffineInputTransform") for step in _steps(transform)):
        origin = x[:1]
        with torch.enable_grad():
            factor = torch.autograd.functional.vjp(transform, origin, torch.ones_like(origin))[1][0]
        transform = Rescaling(transform(origin)[0] - factor * origin[0], factor)
        if freeze(kernel).stationary:
            return StretchedKernel(kernel, transform), transform
    return WarpedKernel(kernel, transform), transform


def _outcome_map(transform: Any, dtype: torch.dtype) -> Rescaling:
    """The map from the model's outcomes back to the user's."""
    shift: Any = 0.0
    factor: Any = 1.0
    for step in _steps(transform):
        if not is_botorch(step, "Standardize") or step.means.numel() != 1:
            raise ValueError(
                f"the outcome transform {type(step).__name__} leaves no Gaussian posterior; only Standardize "
                "does. Transform the outcomes before building the model, and map the paths back"
            )
        shift = shift + factor * step.means.detach().to(dtype).reshape(())
        factor = factor * step.stdvs.detach().to(dtype).reshape(())
    return Rescaling(shift, factor)
