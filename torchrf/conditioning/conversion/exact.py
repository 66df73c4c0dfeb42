"""Reading a kernel, data and a mean out of an exact model that has one output and no batch."""

import contextlib
import copy
from typing import Any

import gpytorch
import torch
from linear_operator import LinearOperator
from torch import Tensor

from torchrf.conditioning.conversion.agreement import check_agreement
from torchrf.conditioning.conversion.members import Member
from torchrf.conditioning.conversion.transforms import steps
from torchrf.conditioning.observation import Observation
from torchrf.covariance.mean import Mean
from torchrf.kernels import freeze


def read_model(model: Any) -> tuple[gpytorch.kernels.Kernel, Observation, torch.nn.Module]:
    """The prior and the data of a private copy of a model, in raw units, checked against its own predictions."""
    given, y = _raw_inputs(model), model.train_targets.detach()
    x, model = given.double(), model.to(torch.float64)
    kernel, mean, outcome = Member(model, torch.Size(), (), False).prior(model, x)
    y, unit = outcome(y.double()) if hasattr(model, "outcome_transform") else y, outcome.factor.square()
    observation = Observation(given, y, noise=model.likelihood.noise.detach() * unit)
    covariance, frozen_mean = freeze(kernel, dtype=torch.float64), Mean(mean)
    if getattr(model, "_has_transformed_inputs", False):
        # They were rounded to the model's own dtype.
        model.set_train_data(model.input_transform(x), strict=False)
    check_agreement(model, lambda at: (frozen_mean.values(at), covariance(at, at)), x, y.double(), unit)
    return kernel, observation, mean


def evaluation_copy(model: Any) -> Any:
    """The model as it would predict, with modules of its own and no cached solve."""
    twin = copy.copy(model)
    # `deepcopy` refuses tensors that have a history.
    held = [value for part in model.modules() for value in (*vars(part).values(), *part._buffers.values())]
    memo: dict[int, Any] = {
        id(item): item.detach().clone() for item in held if isinstance(item, Tensor) and not item.is_leaf
    }
    memo |= {id(item): item.detach() for item in held if isinstance(item, LinearOperator)}
    memo |= {
        id(vars(part).get("_memoize_cache")): {} for part in model.modules() if "_memoize_cache" in vars(part)
    }
    # A variational strategy points back to its model.
    memo[id(model)] = twin
    for store in ("_modules", "_parameters", "_buffers"):
        vars(twin)[store] = copy.deepcopy(vars(model)[store], memo)
    for part in twin.modules():
        if isinstance(part, gpytorch.Module):
            part._clear_cache()
    twin.eval()
    return twin


def _raw_inputs(model: Any) -> Tensor:
    """The points that the model's input transform maps to the inputs it predicts from."""
    inputs = model.train_inputs[0].detach()
    if not getattr(model, "_has_transformed_inputs", False):
        return inputs
    for step in steps(model.input_transform):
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
    kept = model._original_train_inputs.detach().to(inputs.device)
    if maps_to_inputs(model.input_transform, kept.to(inputs), 16 * torch.finfo(kept.dtype).eps):
        return kept
    transform = copy.deepcopy(model.input_transform).to(torch.float64)
    with contextlib.suppress(NotImplementedError):
        recovered = transform.untransform(inputs.double())
        if maps_to_inputs(transform, recovered, 1e-6):
            return recovered
    raise ValueError(
        "the model's training inputs are not the image of any raw inputs that can be recovered, as happens "
        "after set_train_data in evaluation mode; call model.train(), and then set_train_data with raw inputs"
    )
