"""Which kind of model this is, and the posterior that its members make."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import MultitaskMean
from gpytorch.models import AbstractModelList, ApproximateGP, ExactGP
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.devices import has_float64, move_like
from torchrf.conditioning.conversion import tasks, variational
from torchrf.conditioning.conversion.agreement import check_prediction, is_botorch
from torchrf.conditioning.conversion.combined import CombinedPosterior
from torchrf.conditioning.conversion.exact import evaluation_copy, read_model
from torchrf.conditioning.conversion.members import Member
from torchrf.conditioning.observation import Observation
from torchrf.field.combinations import Batch, Outputs
from torchrf.kernels import freeze

# `condition`, with the user's options.
Condition = Callable[..., Any]


def convert(model: Any, condition: Condition) -> Any:
    """The posterior of a model, checked against the model's own prediction."""
    if isinstance(model, AbstractModelList) or is_botorch(model, "ModelList"):
        return _listed([convert(part, condition) for part in model.models])
    _require_readable(model)
    is_plain = _is_plain(model)
    like = model.train_inputs[0] if is_plain else next(model.parameters())

    def as_the_model(kernel: Any, *observations: Observation, mean: Any = None) -> Any:
        for observation in observations:
            observation.dtype, observation._device = like.dtype, like.device
        return condition(kernel, *observations, mean=mean)

    with torch.no_grad(), contextlib.nullcontext() if has_float64(like.device) else torch.device("cpu"):
        twin = evaluation_copy(model)
        variational.fix_jitter(twin)
        twin = twin if has_float64(like.device) else twin.cpu()
        if not is_plain:
            posterior, x, jitter = _read(twin.to(torch.float64), as_the_model)
            check_prediction(twin, posterior, x, tasks.rows_of(twin), jitter)
            return posterior
        kernel, observation, mean = read_model(twin)
    return as_the_model(kernel, observation, mean=mean)


def _process(model: Any) -> Any:
    """The Gaussian process itself, which BoTorch's variational models wrap."""
    return model.model if is_botorch(model, "ApproximateGPyTorchModel") else model


def _require_readable(model: Any) -> None:
    process = _process(model)
    if not isinstance(process, ExactGP | ApproximateGP):
        raise TypeError(
            f"model must be an ExactGP, an ApproximateGP or a list of models; got {type(model).__name__}"
        )
    if not hasattr(process, "mean_module") or not hasattr(process, "covar_module"):
        raise TypeError(
            "model must keep its mean in mean_module and its kernel in covar_module; "
            "otherwise call condition(kernel, Observation(x, y, noise=...), mean=...) yourself"
        )
    if any(isinstance(part, gpytorch.kernels.InducingPointKernel) for part in process.covar_module.modules()):
        raise TypeError("model has an InducingPointKernel, whose prediction is not an exact posterior")
    if isinstance(process, ApproximateGP):
        return
    if not model.train_inputs or model.train_targets is None:
        raise ValueError("model has no training data; give it some with set_train_data")
    if len(model.train_inputs) != 1:
        raise ValueError("model must have one input tensor; give the task as a column, as MultiTaskGP does")
    gaussian = GaussianLikelihood | FixedNoiseGaussianLikelihood | MultitaskGaussianLikelihood
    if not (isinstance(model.likelihood, gaussian) or is_botorch(model, "MultiTaskGP")):
        raise TypeError(
            "model must have a GaussianLikelihood, a FixedNoiseGaussianLikelihood or a MultitaskGaussianLikelihood; "
            f"got {type(model.likelihood).__name__}"
        )


def _is_plain(model: Any) -> bool:
    """Whether it is exact, with one output and no batch. That can hold with the task as one more input."""
    if not isinstance(model, ExactGP) or isinstance(model.mean_module, MultitaskMean):
        return False
    return isinstance(model.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood) and not _batch(
        model
    )


def _batch(model: Any) -> torch.Size:
    """The batch of an exact model. Independent outputs are its last axis."""
    x, y, likelihood = model.train_inputs[0], model.train_targets, model.likelihood
    shapes = [x.shape[:-2], model.covar_module.batch_shape]
    if not isinstance(likelihood, MultitaskGaussianLikelihood):
        return broadcast_shapes(*shapes, y.shape[:-1], likelihood.noise.shape[:-1])
    return broadcast_shapes(*shapes, y.shape[:-2] if freeze(model.covar_module).outputs else y.mT.shape[:-1])


def _read(model: Any, condition: Condition) -> tuple[Any, Tensor, Tensor | float]:
    """The posterior, raw inputs at which to check it, and the jitter that the model adds to its variances."""
    process = _process(model)
    if isinstance(process, ApproximateGP):
        strategy, by_output = variational.strategy_of(process)
        shape = variational.batch_of(process, strategy)
        found = [
            variational.read(member, process, strategy, condition)
            for member in _members(model, shape, by_output)
        ]
        posteriors, inputs, jitters = zip(*found, strict=True)
        return _combined(list(posteriors), shape, by_output), inputs[0], 2 * max(jitters)
    shape, joint = _batch(model), isinstance(model.likelihood, MultitaskGaussianLikelihood)
    is_transformed = getattr(model, "_has_transformed_inputs", False)
    x = move_like(
        model._original_train_inputs if is_transformed else model.train_inputs[0], model.train_targets
    )
    probes = x.reshape(-1, *x.shape[-2:])[0]
    read: Callable[[Member, Tensor, Condition], Any]
    if is_botorch(model, "MultiTaskGP"):
        read, by_output, probes = tasks.read_task_column, False, tasks.without_task(model, probes)
    elif joint and freeze(model.covar_module).outputs:
        read, by_output = tasks.read_joint_outputs, False
    else:
        read, by_output = _read_scalar, joint or getattr(model, "_num_outputs", 1) > 1
    posteriors = [read(member, member.of(x, 2), condition) for member in _members(model, shape, by_output)]
    return _combined(posteriors, shape, by_output), probes, 0.0


def _read_scalar(member: Member, x: Tensor, condition: Condition) -> Any:
    model = member.model
    kernel, mean, outcome = member.prior(model, x)
    if isinstance(model.likelihood, MultitaskGaussianLikelihood):
        # The check refuses errors that are correlated between the outputs.
        y, noise = model.train_targets.mT, tasks.noise_matrix(model.likelihood).diagonal(0, -2, -1)[..., None]
    else:
        y, noise = model.train_targets, model.likelihood.noise
    data = Observation(x, outcome(member.of(y, 1)), noise=member.of(noise, 1) * outcome.factor**2)
    return condition(kernel, data, mean=mean)


def _members(model: Any, shape: torch.Size, by_output: bool) -> list[Member]:
    return [Member(model, shape, index, by_output) for index in itertools.product(*map(range, shape))]


def _combined(posteriors: list[Any], shape: torch.Size, by_output: bool) -> Any:
    if by_output:
        shape, count = shape[:-1], shape[-1]
        starts = range(0, len(posteriors), count)
        posteriors = [CombinedPosterior(posteriors[start : start + count], Outputs()) for start in starts]
    return CombinedPosterior(posteriors, Batch(shape)) if shape else posteriors[0]


def _listed(posteriors: list[Any]) -> Any:
    if len(posteriors) == 1:
        return posteriors[0]
    shapes = [tuple(posterior.batch_shape) for posterior in posteriors]
    if len(set(shapes)) != 1 or any(posterior.num_outputs for posterior in posteriors):
        outputs = [posterior.num_outputs or 1 for posterior in posteriors]
        raise ValueError(
            f"the models of a list must have one output each and equal batch shapes, but they have {outputs} outputs "
            f"and the shapes {shapes}; convert each on its own"
        )
    return CombinedPosterior(posteriors, Outputs())
