"""Readings that were entered twice. Two equal readings at one point would prove that there is no noise."""

from collections.abc import Sequence

import torch

from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation, name_rows
from torchrf.conditioning.solvers.problem import first_equal
from torchrf.covariance.functional_lists import FunctionalList, distinct
from torchrf.covariance.normal_form import summands
from torchrf.covariance.nugget import is_white, split_nugget
from torchrf.covariance.outputs import scalar_part


def without_copies(item: Observation) -> Observation:
    """The observation with each point once, if all the readings at each point are equal; else as it is."""
    if item.present is not None:
        return item
    parts = item._functionals()
    first = first_equal(FunctionalList(parts[:1]), torch.ones_like(parts[0].points[:, 0], dtype=torch.bool))
    axis, kept = -len(item._shape), first.unique()
    if len(kept) == len(first) or not torch.equal(item.y.index_select(axis, first.to(item.y.device)), item.y):
        return item
    if item.covariates is not None and not torch.equal(item.covariates[first], item.covariates):
        return item
    merged = item._take(kept)
    try:
        merged._functionals()
    except ValueError:
        # The operator holds a value for each of the points.
        return item
    return merged


def noise_is_confounded(kriging: Kriging, learn_noise: Sequence[bool]) -> bool:
    """Whether a nugget and all the noise are to be fitted, with no repeated point to tell the two apart."""
    white = split_nugget(scalar_part(kriging.frozen()), kriging.dim)[1]
    if white is None or not white.stationary or not all(learn_noise):
        return False
    observed = kriging.observed()
    points = observed.points.detach()
    if kriging.outputs:
        # The outputs of one point are no repeats of one another.
        first = first_equal(observed, torch.ones_like(points[:, 0], dtype=torch.bool))
        return len(first.unique()) == len(first) and any(
            part.diagonal(points[:1]).requires_grad and is_white(scalar_part(part), kriging.dim)
            for part in summands(kriging.frozen())
        )
    return white.diagonal(points[:1]).requires_grad and len(distinct(points)[0]) == len(points)


def doubt_about_confounding(kriging: Kriging, learn_noise: Sequence[bool]) -> str | None:
    if not noise_is_confounded(kriging, learn_noise):
        return None
    return (
        "no point was read twice, so the data give only the sum of the NuggetKernel's variance and the noise, and "
        "its split is arbitrary; give the measurement error as noise, with learn_noise=False"
    )


def doubt_about_copies(kriging: Kriging, learn_noise: Sequence[bool]) -> str | None:
    """A warning, if more repeated readings are equal than rounded ones would be by chance."""
    observed, pairs = kriging.observed(), zip(kriging.observations, learn_noise, strict=True)
    learnt = torch.cat([torch.full_like(item._flat_noise(), flag, dtype=torch.bool) for item, flag in pairs])
    first, index = first_equal(observed, learnt), torch.arange(len(observed), device=kriging.device)
    repeats = int((first != index).sum())
    if not repeats:
        return None
    data = kriging.data(observed).detach().reshape(-1, len(observed))
    kinds = distinct(torch.cat([first[None].to(data), data]).mT)[1]
    copies = index[index.scatter_reduce(0, kinds, index, "amin", include_self=False)[kinds] != index]
    if 2 * len(copies) < repeats:
        return None
    return (
        f"{len(copies)} rows are exact repeats of earlier ones, in point and value ({name_rows(copies.tolist())}), "
        "so the fitted noise may be far too small. If they were entered twice, drop the duplicates; otherwise "
        "give the noise, with learn_noise=False"
    )
