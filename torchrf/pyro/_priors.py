"""Priors registered on a kernel in GPyTorch's way, as Pyro sites."""

import math
import weakref
from collections.abc import Collection
from typing import Any, NamedTuple

import gpytorch
import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchrf._core.batches import broadcast_shapes
from torchrf.coefficients.support import bounds, interval
from torchrf.field.job import Job
from torchrf.kernels.parameters import constraint_of, natural_value, parameter_owners
from torchrf.pyro._plates import Plates

# Rounds of drawing before a prior is found to miss the values that its parameter can take.
_ROUNDS = 200


class _Registered(NamedTuple):
    """A prior, the parameters that it depends on, and that parameter if it is a density of one as it stands."""

    label: str
    prior: Distribution
    touches: list[str]
    parameter: str | None


class _KernelPriors(NamedTuple):
    """A kernel's priors, and the shape and the limits of each parameter that has one."""

    priors: list[_Registered]
    shapes: dict[str, torch.Size]
    limits: dict[str, tuple[float, float]]


_known: weakref.WeakKeyDictionary[torch.nn.Module, _KernelPriors] = weakref.WeakKeyDictionary()


def sample_priors(
    name: str, job: Job, given: Collection[str], plates: Plates
) -> dict[str, tuple[Tensor, torch.Size, torch.Size]]:
    """For each parameter with a prior and no given value: its draw, and the batch and event shape of that."""
    registered, drawn = _priors_of(job.kernel), {}
    leaves = [(entry.parameter or "").rpartition(".")[2] for entry in registered.priors]
    for entry, leaf in zip(registered.priors, leaves, strict=True):
        if entry.touches and all(key in given for key in entry.touches):
            continue
        key = entry.parameter
        if key is None or key in drawn:
            raise ValueError(
                f"the kernel's {entry.label} is not the one density of one parameter in natural units, so it "
                f"cannot become a site; sample {', '.join(entry.touches)} in the model and pass it in params="
            )
        shape, event = registered.shapes[key], job.events[key]
        batch = shape[: len(shape) - len(event)]
        site = _Restricted(
            entry.prior, batch, event, registered.limits[key], job.domain.dtype, job.domain.device
        )
        if not plates.members:
            batch = torch.Size()
        label = leaf if leaves.count(leaf) == 1 else key.replace(".", "_")
        drawn[key] = pyro.sample(f"{name}_{label}", site.to_event(len(batch))), batch, event
    return drawn


def pyro_samples(root: torch.nn.Module) -> list[str]:
    """The attributes of a module and its parts that are `PyroSample`s, by dotted name."""
    return [
        f"{prefix}.{name}".lstrip(".")
        for prefix, module in root.named_modules()
        for name in vars(module).get("_pyro_samples", ())
    ]


def _priors_of(kernel: torch.nn.Module) -> _KernelPriors:
    found = list(gpytorch.Module.named_priors(kernel))
    known = _known.get(kernel)
    if known is not None and [id(entry.prior) for entry in known.priors] == [id(row[2]) for row in found]:
        return known
    owners = parameter_owners(kernel)
    priors = [
        _registered(owners, label, module, prior, closure) for label, module, prior, closure, _ in found
    ]
    targets = [entry.parameter for entry in priors if entry.parameter]
    _known[kernel] = _KernelPriors(
        priors,
        {key: getattr(*owners[key]).shape for key in targets},
        {key: _limits(constraint_of(*owners[key])) for key in targets},
    )
    return _known[kernel]


def _registered(
    owners: dict[str, tuple[torch.nn.Module, str]], label: str, module: Any, prior: Any, closure: Any
) -> _Registered:
    """A prior's name is free text, so its parameter is found by moving each one and watching the closure."""
    touches, parameter = [], None
    with torch.no_grad():
        before = closure(module).clone()
        for key, owner in owners.items():
            raw = getattr(*owner)
            saved = raw.data
            try:
                raw.data = saved + 0.25 * (1 + saved.abs())
                after, natural = closure(module), natural_value(*owner)
                if not torch.equal(before, after):
                    touches.append(key)
                    if after.numel() == natural.numel() and torch.equal(after.flatten(), natural.flatten()):
                        parameter = key
            finally:
                raw.data = saved
    return _Registered(label, prior, touches, None if getattr(prior, "_transform", None) else parameter)


def _limits(constraint: Any) -> tuple[float, float]:
    """What a parameter's constraint allows. GPyTorch's priors are cut off there."""
    if constraint is None:
        return -math.inf, math.inf
    return float(constraint.lower_bound.max()), float(constraint.upper_bound.min())


class _Restricted(pyro.distributions.TorchDistribution):
    """A prior on a parameter of shape `(*batch, *event)`, cut off at `limits` and not normalised again.

    Its own event shape leaves out the axes of size one, so a single lengthscale is a scalar site.
    """

    def __init__(
        self,
        prior: Distribution,
        batch: torch.Size,
        event: torch.Size,
        limits: tuple[float, float],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.prior, self.event, self.limits, self.dtype, self.device = prior, event, limits, dtype, device
        super().__init__(torch.Size(batch), torch.Size(n for n in event if n > 1), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        (low, high), (least, most) = bounds(self.prior), self.limits
        ends = self._end(low, least, "min"), self._end(high, most, "max")
        return constraints.independent(interval(*ends), len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        """The whole prior's, by which the hierarchical autoguides shift their sites."""
        centre = self.prior.mean.to(self.device, self.dtype)
        if ((centre <= self.limits[0]) | (centre >= self.limits[1])).any():
            raise NotImplementedError("the prior's mean lies outside its parameter's constraint")
        return centre.expand((*self.batch_shape, *self.event)).reshape(self.shape())

    def _end(self, end: Tensor | float | None, limit: float, side: str) -> Tensor | float | None:
        if end is None:
            return limit if math.isfinite(limit) else None
        ends = torch.as_tensor(end, dtype=self.dtype, device=self.device).clamp(**{side: limit})
        if ends.numel() == 1:
            return ends.reshape(())
        batch = ends.shape[: max(ends.dim() - len(self.event), 0)]
        return ends.expand((*batch, *self.event)).reshape((*batch, *self.event_shape))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Restricted":
        return _Restricted(self.prior, batch_shape, self.event, self.limits, self.dtype, self.device)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, (least, most) = torch.Size((*sample_shape, *self.batch_shape, *self.event)), self.limits
        values = self._draw(shape)
        for _ in range(_ROUNDS):
            refused = (values <= least) | (values >= most)
            if not refused.any():
                return values.reshape(self.shape(torch.Size(sample_shape)))
            if self.prior.event_shape.numel() > 1:
                refused = refused.any(-1, keepdim=True)
            values = torch.where(refused, self._draw(shape), values)
        raise ValueError(
            f"the kernel's {type(self.prior).__name__} lies almost wholly outside its parameter's constraint, "
            f"{least:g} to {most:g}; choose a prior inside it"
        )

    def _draw(self, shape: torch.Size) -> Tensor:
        own = self.prior.batch_shape + self.prior.event_shape
        # A draw for every entry, which the entries on the prior's own axes share.
        own = torch.Size((*[1] * (len(shape) - len(own)), *own))
        counts = torch.Size(n if size == 1 else 1 for n, size in zip(shape, own, strict=True))
        draws = self.prior.sample(counts).reshape((*counts, *own))
        order = [axis + offset for axis in range(len(shape)) for offset in (0, len(shape))]
        return draws.permute(order).reshape(shape).to(self.device, self.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        leading = value.shape[: value.dim() - len(self.event_shape)]
        density = self.prior.log_prob(value.reshape((*leading, *self.event)))
        left = len(self.event) - len(self.prior.event_shape)
        return (density.flatten(-left).sum(-1) if left > 0 else density).expand(
            broadcast_shapes(leading, self.batch_shape)
        )
