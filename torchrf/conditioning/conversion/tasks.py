"""Exact models whose outputs are correlated: all seen at each point, or one at a time with the task as an input."""

import copy
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from torch import Tensor, nn

from torchrf.conditioning.conversion.agreement import is_botorch
from torchrf.conditioning.conversion.combined import CombinedPosterior
from torchrf.conditioning.conversion.members import Member
from torchrf.conditioning.conversion.transforms import Rescaling, fold_inputs
from torchrf.conditioning.observation import Observation
from torchrf.field.combinations import ChosenOutputs
from torchrf.io import stored
from torchrf.operators import Component


def noise_matrix(likelihood: Any) -> Tensor:
    """The covariance `(*batch, t, t)` of a multitask likelihood's errors at one point."""
    return likelihood._shaped_noise_covar(torch.Size([1, likelihood.num_tasks])).to_dense()


def read_joint_outputs(member: Member, x: Tensor, condition: Callable[..., Any]) -> Any:
    """A model with a kernel of several outputs, and data `(n, t)`."""
    model, y = member.model, member.of(member.model.train_targets, 2)
    kernel, mean = member.kernel(model.covar_module), member.mean(model.mean_module, 2)
    outcome = member.outcome(x, y.shape[1])
    if hasattr(model, "input_transform") or hasattr(model, "outcome_transform"):
        if type(kernel) is not gpytorch.kernels.MultitaskKernel:
            raise TypeError(f"a model with transforms needs a MultitaskKernel; got {type(kernel).__name__}")
        base, mean = member.in_raw_inputs(kernel.data_covar_module, mean, x)
        kernel = _coregional(base, kernel.task_covar_module.covar_matrix.to_dense(), outcome.factor)
    y, mean = outcome(y), nn.Sequential(mean, outcome)
    noise = member.of(noise_matrix(model.likelihood), 2) * outcome.factor.outer(outcome.factor)
    if not noise.triu(1).any():
        return condition(kernel, Observation(x, y, noise=noise.diagonal().expand_as(y)), mean=mean)
    # Along their principal axes, correlated errors are independent.
    variances, axes = torch.linalg.eigh(noise)
    sums = [sum(weight * Component(j) for j, weight in enumerate(axis.tolist())) for axis in axes.T]
    data = [
        Observation(x, y @ axis, op, variance.clamp(min=0))  # type: ignore[arg-type]
        for axis, op, variance in zip(axes.T, sums, variances, strict=True)
    ]
    return condition(kernel, *data, mean=mean)


def read_task_column(member: Member, rows: Tensor, condition: Callable[..., Any]) -> Any:
    """BoTorch's `MultiTaskGP`. The posterior's points have no column for the task, and its outputs are the model's."""
    model, column = member.model, member.model._task_feature
    tasks, x = sorted(model._expected_task_values), without_task(model, rows)
    one_each = _with_tasks(x[:1], column, tasks)
    outcomes = [member.outcome(row[None]) for row in one_each]
    outcome = Rescaling(
        *(torch.stack([getattr(each, name) for each in outcomes]) for name in ("shift", "factor"))
    )
    base, between = member.kernel(model.covar_module).kernels
    others = [axis for axis in range(rows.shape[1]) if axis != column]
    base.active_dims = torch.tensor(
        [others.index(axis) for axis in base.active_dims.tolist()], device=x.device
    )
    if base.active_dims.tolist() == list(range(len(others))):
        base.active_dims = None
    mean: nn.Module = member.mean(_MeansOfTasks(copy.deepcopy(model.mean_module), column, len(tasks)), 2)
    if (transform := member.transform()) is not None:
        base, transform = fold_inputs(
            base, _BesideTask(transform, column, tasks[0]), x, model.input_transform
        )
        mean = nn.Sequential(transform, mean)
    matrix = between(_with_tasks(x[:1], column, list(range(len(tasks))))).to_dense()
    y, data = member.of(model.train_targets, 1), []
    # The likelihood is asked, as BoTorch looks a task's noise up by its value rather than by its rank.
    errors = model.likelihood._shaped_noise_covar(torch.Size([len(y)]), list(model.train_inputs))
    noise = member.of(errors.diagonal(dim1=-2, dim2=-1), 1)
    for j, task in enumerate(tasks):
        if (own := rows[:, column] == task).any():
            data.append(
                Observation(x[own], outcomes[j](y[own]), Component(j), noise[own] * outcome.factor[j] ** 2)
            )
    posterior = condition(_coregional(base, matrix, outcome.factor), *data, mean=nn.Sequential(mean, outcome))
    chosen = [tasks.index(task) for task in model._output_tasks]
    whole = chosen == list(range(len(tasks))) and len(tasks) > 1
    return posterior if whole else CombinedPosterior([posterior], ChosenOutputs(chosen))


def without_task(model: Any, rows: Tensor) -> Tensor:
    return _without_column(rows, model._task_feature)


def rows_of(model: Any) -> Callable[[Tensor], Tensor]:
    """From the posterior's points to the inputs at which the model predicts all its outputs, point by point."""
    if not is_botorch(model, "MultiTaskGP"):
        return lambda x: x
    return lambda x: _with_tasks(x, model._task_feature, list(model._output_tasks))


def _without_column(rows: Tensor, column: int) -> Tensor:
    return torch.cat([rows[..., :column], rows[..., column + 1 :]], -1)


def _with_tasks(x: Tensor, column: int, tasks: list[int]) -> Tensor:
    """Each point with each task in turn, `(..., n * tasks, d + 1)`."""
    rows = x.repeat_interleave(len(tasks), -2)
    values = x.new_tensor(tasks).repeat(x.shape[-2])[:, None].expand(*rows.shape[:-1], 1)
    return torch.cat([rows[..., :column], values, rows[..., column:]], -1)


def _coregional(base: gpytorch.kernels.Kernel, matrix: Tensor, scales: Tensor) -> gpytorch.kernels.Kernel:
    """base ⊗ the matrix, with each output multiplied by its scale."""
    with torch.random.fork_rng([]), torch.device("cpu"):
        kernel = gpytorch.kernels.MultitaskKernel(base, len(matrix), rank=len(matrix)).to(matrix)
    variances, axes = torch.linalg.eigh(matrix)
    kernel.task_covar_module.covar_factor.data = scales[:, None] * axes * variances.clamp(min=0).sqrt()
    # The factor holds it all. This is the raw value of a variance of 5e-131.
    kernel.task_covar_module.raw_var.requires_grad_(False).fill_(-300.0)
    return kernel


@stored("transform/beside_task", objects="transform", numbers="column task")
class _BesideTask(nn.Module):
    """What an input transform does to the columns other than the task's."""

    def __init__(self, transform: nn.Module, column: int, task: int) -> None:
        super().__init__()
        self.transform, self.column, self.task = transform, column, task

    def forward(self, x: Tensor) -> Tensor:
        return _without_column(self.transform(_with_tasks(x, self.column, [self.task])), self.column)


@stored("transform/means_of_tasks", objects="mean", numbers="column count")
class _MeansOfTasks(nn.Module):
    """A `MultiTaskGP`'s mean for all tasks, `(..., n, count)`."""

    def __init__(self, mean: nn.Module, column: int, count: int) -> None:
        super().__init__()
        self.mean, self.column, self.count = mean, column, count

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(self.mean, gpytorch.means.MultitaskMean):
            return self.mean(x)
        return self.mean(_with_tasks(x, self.column, list(range(self.count)))).unflatten(-1, (-1, self.count))
