"""Cross-validation: the folds, the result and its scores."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_positive
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation, name_rows
from torchrf.conditioning.solvers.held_out import held_out
from torchrf.conditioning.solvers.variances import standard_deviation
from torchrf.io import stored


@stored("conditioning/cross_validation", tensors="mean variance residuals folds")
@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Each datum's prediction from the data outside its fold. Made by `Posterior.cross_validate`.

    The n entries run through the observations' `y` in turn, without dropped rows or missing values. Vectors are
    flattened point by point, and all the values of one point are in one fold.
    Leading axes are data sets and the kernel's batch, and each score has one value for each of those.

    Attributes:
        mean: The predictions, `(..., n)`.
        variance: The variances of their errors, noise included, `(*kernel batch, n)`.
        residuals: The data less the predictions, `(..., n)`.
        folds: Each datum's fold, numbered from 0, `(n,)`.

    Examples:
        >>> import torchrf as rf
        >>> x = torch.linspace(0, 6, 40)
        >>> post = rf.condition(rf.MaternKernel(), rf.Observation(x, x.sin(), noise=1e-4))
        >>> loo = post.cross_validate()
        >>> loo.mean.shape, bool(loo.rmse < 0.02), loo.coverage(0.95).item()
        (torch.Size([40]), True, 1.0)
    """

    mean: Tensor
    variance: Tensor
    residuals: Tensor
    folds: Tensor

    def __repr__(self) -> str:
        scores = {
            "rmse": self.rmse,
            "crps": self.crps,
            "95% coverage": self.coverage(),
            "mean squared standardized residual": self.standardized_residuals.square().mean(-1),
        }
        listed = ", ".join(f"{name} {float(value.detach().mean()):.4g}" for name, value in scores.items())
        batch = f", averaged over {tuple(self.mean.shape[:-1])}" if self.mean.dim() > 1 else ""
        return (
            f"CrossValidation({len(self.folds)} data in {int(self.folds.max()) + 1} folds{batch}: {listed})"
        )

    @property
    def std(self) -> Tensor:
        """The square root of `variance`."""
        return standard_deviation(self.variance)

    @property
    def standardized_residuals(self) -> Tensor:
        """`residuals / std`, which is standard normal if the model is right; zero where both are zero."""
        return self.residuals / torch.where((self.variance == 0) & (self.residuals == 0), 1, self.std)

    @property
    def rmse(self) -> Tensor:
        """The root of the mean squared residual."""
        return self.residuals.square().mean(-1).sqrt()

    @property
    def crps(self) -> Tensor:
        """The mean continuous ranked probability score, σ[z(2Φ(z) − 1) + 2φ(z) − 1/√π]. Lower is better."""
        z = self.standardized_residuals
        spread = math.sqrt(2 / math.pi) * (-z.square() / 2).exp() - 1 / math.sqrt(math.pi)
        return (self.residuals * (z / math.sqrt(2)).erf() + self.std * spread).mean(-1)

    def coverage(self, level: float = 0.95) -> Tensor:
        """The share of the data that lie in their central prediction interval of this probability."""
        if as_positive(level, "level") >= 1:
            raise ValueError(f"level must be a probability below 1, such as 0.95; got {level}")
        z = self.standardized_residuals
        return ((z.abs() / math.sqrt(2)).erf() <= level).to(z.dtype).mean(-1)


def cross_validate(kriging: Kriging, folds: Any) -> CrossValidation:
    """See `Posterior.cross_validate`."""
    items, problem = kriging.observations, kriging.problem()
    of_points = torch.as_tensor(_fold_numbers(folds, items), device=kriging.device)
    of_rows, order, start = [], [], 0
    for item, own in zip(items, of_points.split([len(item.x) for item in items]), strict=True):
        # The solver takes a vector component by component, and `y` holds it point by point.
        point = item._flat(torch.arange(len(own), device=kriging.device)[:, None])
        of_rows.append(own[point])
        order.append(start + point.argsort(stable=True))
        start += len(point)
    labels, index, data = torch.cat(of_rows), torch.cat(order), kriging.data(problem.observed)
    small = int(of_points.max()) + 1 == len(of_points)
    errors, variances = held_out(kriging.solver, problem, data, labels, small)
    mean = data + problem.observed.map(kriging.prior_mean) - errors
    mean, variances, errors = (kriging.result(values[..., index]) for values in (mean, variances, errors))
    return CrossValidation(mean, variances, errors, labels[index].to(mean.device))


def _fold_numbers(folds: Any, items: Sequence[Observation]) -> np.ndarray:
    """Each point's fold, numbered from 0."""
    count = sum(len(item.x) for item in items)
    if count < 2:
        raise ValueError(f"cross-validation needs at least two data; got {count}")
    if folds is None:
        return np.arange(count)
    if hasattr(folds, "__array__"):
        folds = (folds if isinstance(folds, Tensor | np.ndarray) else np.asarray(folds)).tolist()
    if isinstance(folds, numbers.Number | str) or not isinstance(folds, Iterable):
        if (number := as_count(folds, "folds", least=2)) > count:
            raise ValueError(f"folds must be at most the number of data, {count}; got {folds}")
        return np.random.default_rng(0).permutation(count) % number
    labels = _of_kept_rows([_key(label) for label in folds], items)
    if absent := [row for row, label in enumerate(labels) if _is_missing(label)]:
        raise ValueError(f"folds has no label in {name_rows(absent)}")
    seen: dict[Any, int] = {}
    numbered = np.array([seen.setdefault(label, len(seen)) for label in labels])
    if len(seen) < 2:
        raise ValueError("folds must hold at least two different labels, or no data are left to predict from")
    return numbered


def _of_kept_rows(labels: list[Any], items: Sequence[Observation]) -> list[Any]:
    """Labels may be given for the rows that were kept, or for all."""
    kept = [
        flag for item in items for flag in ([True] * len(item.x) if item.kept is None else item.kept.tolist())
    ]
    if len(labels) == len(kept):
        return [label for label, flag in zip(labels, kept, strict=True) if flag]
    if len(labels) != sum(kept):
        before = f", or the {len(kept)} before rows were dropped" if sum(kept) < len(kept) else ""
        raise ValueError(
            f"folds must have a label for each of the {sum(kept)} data{before}; got {len(labels)}"
        )
    return labels


def _key(label: Any) -> Any:
    """A label that hashes by its value, as lists, arrays and tensors do not."""
    label = label.tolist() if isinstance(label, Tensor | np.ndarray) else label
    return tuple(map(_key, label)) if isinstance(label, list | tuple) else label


def _is_missing(label: Any) -> bool:
    return label is None or (isinstance(label, float) and math.isnan(label))
