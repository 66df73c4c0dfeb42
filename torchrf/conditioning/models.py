"""Reading a kernel, data and a mean out of GPyTorch's and BoTorch's models."""

import copy
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from torchrf._tensors import precise_dtype
from torchrf.conditioning.observation import Observation
from torchrf.kernels import Covariance, Mapped, freeze
from torchrf.kernels.freezing import Freezer


class WarpedKernel(gpytorch.kernels.Kernel):
    """base(T(x), T(y)) for an input transform T."""

    def __init__(self, base: gpytorch.kernels.Kernel, transform: torch.nn.Module) -> None:
        super().__init__()
        self.base_kernel, self.transform = base, transform

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Any:
        return self.base_kernel(self.transform(x1), self.transform(x2), diag=diag, **params)


class StretchedKernel(WarpedKernel):
    """A stationary kernel of rescaled inputs, in a form that the fast methods recognise."""

    transform: "Rescaling"

    def _freeze(self, freezer: Freezer) -> Covariance:
        return Mapped(freezer.freeze(self.base_kernel), torch.diag(freezer.copy(self.transform.factor)))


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
    """Copies of the model's prior and its data, in the units of its raw inputs and outcomes."""
    _check_model(model)
    x, y = model.train_inputs[0], model.train_targets
    if getattr(model, "_has_transformed_inputs", False):
        x = model._original_train_inputs
    precise = precise_dtype(x.device)

    def private(module: torch.nn.Module) -> Any:
        return copy.deepcopy(module).eval().to(precise)

    kernel, mean = private(model.covar_module), private(model.mean_module)
    transform = private(model.input_transform) if hasattr(model, "input_transform") else None
    with torch.no_grad():
        _check_prior(model, kernel, mean, x.to(precise) if transform is None else transform(x.to(precise)))
        noise = model.likelihood.noise.detach().to(precise)
        if transform is not None:
            kernel, transform = _fold_inputs(kernel, transform, x.to(precise))
            mean = torch.nn.Sequential(transform, mean)
        if hasattr(model, "outcome_transform"):
            outcome = _outcome_map(model.outcome_transform, precise)
            kernel = gpytorch.kernels.ScaleKernel(kernel).to(outcome.factor)
            kernel.outputscale = outcome.factor.square()
            kernel.raw_outputscale.requires_grad_(False)
            mean, y = torch.nn.Sequential(mean, outcome), outcome(y.to(precise))
            noise = noise * outcome.factor.square()
    observation = Observation(x.detach(), y.detach(), noise=noise)
    observation.dtype = x.dtype
    return kernel, observation, mean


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


def _check_prior(model: Any, kernel: gpytorch.kernels.Kernel, mean: torch.nn.Module, inputs: Tensor) -> None:
    """Refuse a model whose `forward` does more than call its mean and its kernel."""
    if isinstance(kernel, gpytorch.kernels.InducingPointKernel):
        raise TypeError("model has an InducingPointKernel, whose prediction is not an exact posterior")
    few, training = inputs[:8], model.training
    # In training mode BoTorch's forward would transform these inputs a second time.
    model.training = False
    try:
        prior = model.forward(few.to(model.train_inputs[0]))
    finally:
        model.training = training
    try:
        pairs = [(prior.mean, mean(few)), (prior.covariance_matrix, kernel(few).to_dense())]
        same = all(
            a.shape == b.shape and (a - b).abs().max() <= 1e-3 * b.abs().max() + 1e-6 for a, b in pairs
        )
    except RuntimeError:
        same = False
    if not same:
        raise ValueError(
            "model.forward is not mean_module(x) with covar_module(x), so its prior cannot be read; "
            "build that kernel and call condition yourself"
        )


def _fold_inputs(
    kernel: gpytorch.kernels.Kernel, transform: Any, x: Tensor
) -> tuple[gpytorch.kernels.Kernel, torch.nn.Module]:
    """The kernel of the raw inputs. An affine map keeps a stationary kernel's fast methods."""
    steps = list(transform.values()) if isinstance(transform, torch.nn.ModuleDict) else [transform]
    for step in steps:
        if not (getattr(step, "transform_on_train", True) and getattr(step, "transform_on_eval", True)):
            raise ValueError(
                f"the input transform {type(step).__name__} must apply in both training and evaluation"
            )
    if all(_is_a(step, "AffineInputTransform") for step in steps):
        origin = x[:1]
        with torch.enable_grad():
            factor = torch.autograd.functional.vjp(transform, origin, torch.ones_like(origin))[1][0]
        transform = Rescaling(transform(origin)[0] - factor * origin[0], factor)
        if freeze(kernel).stationary:
            return StretchedKernel(kernel, transform), transform
    return WarpedKernel(kernel, transform), transform


def _outcome_map(transform: Any, dtype: torch.dtype) -> Rescaling:
    """The map from the model's outcomes back to the user's."""
    steps: list[Any] = list(transform.values()) if isinstance(transform, torch.nn.ModuleDict) else [transform]
    shift: Any = 0.0
    factor: Any = 1.0
    for step in steps:
        if not _is_a(step, "Standardize") or step.means.numel() != 1:
            raise ValueError(
                f"the outcome transform {type(step).__name__} leaves no Gaussian posterior; only Standardize "
                "does. Transform the outcomes before building the model, and map the paths back"
            )
        shift = shift + factor * step.means.detach().to(dtype).reshape(())
        factor = factor * step.stdvs.detach().to(dtype).reshape(())
    return Rescaling(shift, factor)


def _is_a(value: Any, name: str) -> bool:
    """`isinstance` for a class of BoTorch, which need not be installed."""
    return any(
        base.__name__ == name and base.__module__.startswith("botorch") for base in type(value).__mro__
    )
