"""The numbered fields of one seed."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from torchrf._core.checks import as_count
from torchrf._core.devices import move
from torchrf._core.execution import full_precision, host_checks
from torchrf._core.memory import require_memory
from torchrf.data._seeding import as_global, generators
from torchrf.domains import FiniteDomain
from torchrf.field import RandomField
from torchrf.field.job import Job
from torchrf.field.parameters import Params, Ranges, require_valid, resolve, within
from torchrf.field.random_field import path_map
from torchrf.io import stored

_CPU = torch.device("cpu")
# An unbounded distribution is planned for over the span of this many draws.
_RANGE_DRAWS = 2**16


@stored("data/sampler", objects="field laws", numbers="seed shape batch_size", text="_full_names")
class Items:
    """Field i of a seed, for every i ≥ 0, from a private copy of a field.

    Attributes:
        shape: That of one field's values.
        laws: The distribution of each parameter that is drawn per item, by the name the user gave.
        batch_size: How many fields are best drawn at once.
    """

    def __init__(self, field: RandomField, seed: int, params: Mapping[str, Any] | None = None) -> None:
        if not isinstance(field, RandomField):
            raise TypeError(f"field must be a RandomField, got {type(field).__name__}")
        if not isinstance(field.domain, FiniteDomain):
            raise ValueError(
                f"field must be on a Grid or a point set, to have values; it is on {field.domain}"
            )
        self.seed = as_count(seed, "seed", 0)
        source = path_map(field)
        self.shape = torch.Size(
            [*source.batch_shape, *field.domain.shape, *filter(None, [field.num_outputs])]
        )
        full_names = resolve(source.job.events, {} if params is None else params, "params")
        self._full_names = dict(zip(params or {}, full_names, strict=True))
        self.laws = {name: _as_distribution(name, law) for name, law in (params or {}).items()}
        # A plan is replaced, never changed, so the copy can share it.
        shared = {id(part): part for part in (source.cache.plan, field.domain)}
        self.field = copy.deepcopy(field, shared).requires_grad_(False)
        self.field.ranges = self._widened_ranges(source.job)
        paths = path_map(self.field)
        if paths.job.varied != source.job.varied or not paths.reaches_tol():
            paths.cache.replan(paths.job)
        width = max(self.field.num_coefficients * field.batch_shape.numel(), self.shape.numel())
        self.batch_size = max(1, min(2**22 // width, 1024))

    def parameters(self, indices: Sequence[int]) -> Params:
        """The drawn parameters of these items, stacked."""
        drawn = {}
        for name, law in self.laws.items():
            values = []
            for generator in generators(self.seed, indices, self._full_names[name], _CPU):
                with as_global(generator):
                    values.append(law.sample())
            drawn[name] = move(torch.stack(values), self.field.domain.device)
        return drawn

    @torch.no_grad()
    @full_precision
    def values(self, indices: Sequence[int], params: Params | None = None) -> Tensor:
        """These items' values, `(len(indices), *shape)`, at the parameters that `parameters` gave for them."""
        field, expansion = self.field, self.field.expansion
        size = len(indices) * self.shape.numel() * field.domain.dtype.itemsize
        require_memory(size, field.memory_limit, f"a batch of {len(indices)} fields", "use smaller batches")
        # Where a path has its own basis, or an iteration stops for a whole batch, only single draws repeat.
        step = self.batch_size if expansion.fixed_basis and expansion.linear else 1
        with host_checks(field.validate):
            parts = [
                self._draw(
                    indices[k : k + step],
                    {name: value[k : k + step] for name, value in (params or {}).items()},
                )
                for k in range(0, len(indices), step)
            ]
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _draw(self, indices: Sequence[int], params: Params) -> Tensor:
        paths, given = path_map(self.field), {}
        for name, value in params.items():
            event = paths.job.events[self._full_names[name]]
            value = value.reshape(len(indices), -1).expand(-1, event.numel())
            given[self._full_names[name]] = value.reshape(len(indices), *[1] * len(paths.batch_shape), *event)
        if given:
            paths.warn_if_off(given)
        streams = generators(self.seed, indices, "coefficients", self.field.domain.device)
        return paths.draw(paths.frozen(given), torch.Size([1, *paths.batch_shape]), streams).values()

    def _widened_ranges(self, job: Job) -> Ranges:
        """The field's ranges, extended over the parameters' distributions."""
        ranges = dict(job.ranges)
        for name, law in self.laws.items():
            full = self._full_names[name]
            count, wanted = math.prod(law.batch_shape + law.event_shape), job.events[full].numel()
            if count not in (1, wanted):
                raise ValueError(f"params[{name!r}] draws {count} numbers, but that parameter has {wanted}")
            ends, is_bounded = _span(name, law)
            values = torch.tensor(ends, dtype=torch.float64, device=_CPU)
            require_valid(job.kernel, full, values)
            if full in job.scales:
                ranges.pop(full, None)
            elif full not in ranges:
                ranges[full] = ends
            elif is_bounded and not within(ranges[full], values):
                ranges[full] = (min(ends[0], ranges[full][0]), max(ends[1], ranges[full][1]))
        return ranges


def _as_distribution(name: str, law: Any) -> Distribution:
    if isinstance(law, Distribution):
        return law
    if not isinstance(law, tuple | list) or len(law) != 2:
        raise TypeError(
            f"params[{name!r}] must be a torch distribution or a pair (lowest, highest), got {law!r}"
        )
    low, high = (torch.as_tensor(end, dtype=torch.float64, device=_CPU) for end in law)
    if not bool((low < high).all()):
        raise ValueError(f"params[{name!r}] must have lowest < highest, got {law!r}")
    return Uniform(low, high)


def _span(name: str, law: Distribution) -> tuple[tuple[float, float], bool]:
    """The values to plan for, and whether the distribution has no others."""
    with as_global(torch.Generator(_CPU).manual_seed(0)):
        draws = law.sample(torch.Size([_RANGE_DRAWS]))
    if draws.device != _CPU:
        raise ValueError(
            f"params[{name!r}] must be a distribution on the CPU, where it can be seeded per item"
        )
    if isinstance(law, Uniform):
        return (float(law.low.min()), float(law.high.max())), True
    low, high = float(draws.min()), float(draws.max())
    # The slack holds the rest of a bounded distribution, such as a log-uniform one.
    return (low - 0.01 * abs(low), high + 0.01 * abs(high)), False
