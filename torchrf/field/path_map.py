"""The one map from coefficients and parameters to paths."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.caching import cached
from torchrf._core.checks import as_real, require_finite
from torchrf._core.devices import move
from torchrf._core.execution import eager, readable
from torchrf.covariance.mean import Mean
from torchrf.errors import warn_accuracy
from torchrf.expansions import Expansion
from torchrf.field.cache import Frozen, PlanCache
from torchrf.field.job import Job
from torchrf.field.parameters import Params, laid_out, require_valid, resolve, within
from torchrf.field.path import Path


class PathMap(NamedTuple):
    """(z, params) -> paths, on a field's plan. `path_map(field)` gives it; it is internal to torchrf.

    A call is a pure function: it checks nothing and never plans anew, so it can be differentiated, traced and
    batched. Whoever takes z or params from a user calls `checked` and `warn_if_off` first. `params` are by full
    name, each `(*batch, *event)`.
    """

    job: Job
    cache: PlanCache
    mean: Any
    validate: bool

    @property
    def expansion(self) -> Expansion:
        return self.cache.plan.expansion

    @property
    def batch_shape(self) -> torch.Size:
        return self.cache.batch_shape(self.job)

    def __call__(self, z: Tensor, params: Params | None = None) -> Path:
        return self.combine(self.frozen(params), z)

    def frozen(self, params: Params | None = None) -> Frozen:
        """The half of a call that does not depend on z: the wanted covariance, and the basis."""
        return self.cache.frozen(self.job, params)

    def combine(self, frozen: Frozen, z: Tensor) -> Path:
        """The other half."""
        (covariance, basis), job, plan = frozen, self.job, self.cache.plan
        path = Path(
            basis,
            z,
            job.domain,
            kernel=covariance,
            mean=None if self.mean is None else Mean(self.mean, basis.outputs),
            derivatives=job.derivatives,
            tol=job.tol if plan.accuracy.error > 0 and not plan.expansion.fixed_size else None,
            validate=self.validate,
        )
        if self.validate and eager():
            path.checked_cache = cached(self.cache, "checked_cache", set)
        return path

    def draw(self, frozen: Frozen, shape: torch.Size, generators: Iterable[torch.Generator | None]) -> Path:
        """Random paths of this shape from each generator, joined on the first axis. A random basis allows one."""
        covariance, basis = frozen
        draws = [self.expansion.draw(basis, self.job.law, shape, self.job.domain, one) for one in generators]
        z = draws[0][1] if len(draws) == 1 else torch.cat([z for _, z in draws])
        return self.combine((covariance, draws[0][0]), z)

    def checked(self, z: Any, params: Mapping[str, Any] | None) -> tuple[Tensor, Params]:
        """The arguments of a call, from those of `RandomField.path`."""
        z, batch, size = as_real(z, "z"), self.batch_shape, self.expansion.num_coefficients
        pairs = zip(z.shape[-2::-1], batch[::-1], strict=False)
        if z.dim() == 0 or z.shape[-1] != size or not all(1 in pair or pair[0] == pair[1] for pair in pairs):
            wanted = ", ".join(map(str, ["...", *batch, size]))
            raise ValueError(
                f"z must have shape ({wanted}), ending in num_coefficients; got {tuple(z.shape)}"
            )
        require_finite(z, "z")
        moved = move(z, self.job.domain.device, self.job.domain.dtype)
        z = z.clone() if moved is z else moved
        return z, self.checked_params(params, z.shape[:-1]) if params else {}

    def checked_params(self, params: Mapping[str, Any], leading: tuple[int, ...] = ()) -> Params:
        """The parameters alone, for coefficients with these leading axes."""
        events, leading, checked = self.job.events, broadcast_shapes(leading, self.batch_shape), {}
        for name, value in resolve(events, params, "params").items():
            checked[name] = laid_out(name, value, events[name], leading)
            require_valid(self.job.kernel, name, checked[name])
        return checked

    def reaches_tol(self, params: Params | None = None, excused: Collection[str] = ()) -> bool:
        """Whether `tol` holds at these parameters, overlooking where the `excused` ones lie."""
        return self.cache.reaches_tol(self.job, params, excused)

    def warn_if_off(self, params: Params) -> None:
        """Warn if `tol` may not hold at these parameters."""
        job, cache = self.job, self.cache
        if not job.readable or not all(map(readable, params.values())):
            return
        ranged = [name for name in params if name in job.ranges]
        outside = [name for name in ranged if not within(job.ranges[name], params[name])]
        if outside and not cache.warned_outside_ranges:
            cache.warned_outside_ranges = True
            warn_accuracy(
                f"{outside[0]} left its range {job.ranges[outside[0]]}, so tol may not hold; widen ranges=. "
                "This is reported once"
            )
        if not self.reaches_tol(params, outside):
            # No figure in the text, so that Python shows it once rather than at every step.
            warn_accuracy(
                f"tol={job.tol:g} does not hold at these parameters, which differ from the plan's. Make the field "
                "with ranges= that cover them, or call sample() to plan anew, which changes num_coefficients"
            )
