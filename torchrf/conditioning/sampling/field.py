"""Random fields of posterior paths."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.devices import move, precise_dtype
from torchrf._core.trees import detached, map_tensors, same_values, tensors_of
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation
from torchrf.conditioning.sampling.choice import PosteriorPlanner
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.covariance import Covariance
from torchrf.domains import Grid, as_domain
from torchrf.errors import warn_accuracy
from torchrf.expansions import Accuracy, Basis, Expansion, Request
from torchrf.field import RandomField
from torchrf.field.cache import Params
from torchrf.field.parameters import Ranges
from torchrf.io import stored
from torchrf.kernels import freeze

_WIDEST_PRIOR = 30
# The share of a cell within which a float32 point may stand for a node.
_ROUNDED = 1e-3


@stored("field/posterior", objects="_kriging", mixed="[prior_mean] [_planned_for]")
class PosteriorField(RandomField):
    """What `Posterior.field` returns. Other parameters, by training or `params=`, condition anew."""

    def __init__(self, kriging: Kriging, domain: Any, **options: Any) -> None:
        if "mean" in options:
            raise TypeError(
                "a posterior's field has the posterior's mean; give the prior's to condition(mean=)"
            )
        domain = as_domain(domain)
        if domain.dim != kriging.dim:
            raise ValueError(f"domain has dimension {domain.dim}, but the data have dimension {kriging.dim}")
        if isinstance(domain, Grid) and domain.periodic:
            raise ValueError("domain is periodic, but the posterior is not; use periodic=False")
        self._kriging = _moved(kriging, domain.device)
        if isinstance(domain, Grid) and domain.dtype == torch.float32:
            self._kriging.observations = [_on_nodes(item, domain) for item in self._kriging.observations]
        super().__init__(kriging.kernel, domain, **options)
        if isinstance(kriging.given_mean, torch.nn.Module):
            self.prior_mean = kriging.given_mean

    def _batch_shape(self) -> torch.Size:
        """The kernel's batch shape, broadcast with the data sets."""
        return broadcast_shapes(self._plan.batch_shape, self._kriging.batch_shape)

    def _prior(self, params: Params | None) -> Covariance:
        device = self.domain.device
        return freeze(self.kernel, params, dtype=precise_dtype(device), device=device)

    def _freeze(self, params: Params | None = None, device: torch.device | None = None) -> Covariance:
        return Conditioned.for_paths(self._kriging, self._prior(params))

    def _members(self, params: Params | None = None) -> list[Covariance]:
        device = self._request(()).domain.device
        kriging = self._kriging if device == self.domain.device else _moved(self._kriging, device)
        members = freeze(self.kernel, params, device=device).members()
        return [Conditioned.for_planning(kriging, member) for member in members]

    def _overall_scales(self) -> set[str]:
        # Against noise, a change of scale changes the posterior's shape.
        return set() if self._has_noise() else super()._overall_scales()

    def _prior_ranges(self) -> Ranges:
        # A vague prior, such as BoTorch's, has served its purpose in fitting; no plan could cover it.
        ranges = super()._prior_ranges().items()
        return {name: (low, high) for name, (low, high) in ranges if high <= _WIDEST_PRIOR * low}

    def _has_noise(self) -> bool:
        return any(item.noise.requires_grad or bool(item.noise.any()) for item in self._kriging.observations)

    def _make_plan(self, request: Request) -> tuple[Expansion, Accuracy, str]:
        # A jitter acts as noise, and may be needed once the parameters vary.
        jittered = any(member.system.jitter for member in request.members if isinstance(member, Conditioned))
        planner = PosteriorPlanner(request, self._method, self._options, self._has_noise() or jittered)
        expansion, accuracy, reason = planner.plan()
        self._planned_for = detached(self._geometry())
        unresolved = [
            estimate for estimate in planner.estimates if bool((estimate.largest < estimate.scale).any())
        ]
        if unresolved:
            floor = max(float(estimate.scale[0]) for estimate in unresolved)
            note = (
                f"the data pin the field almost to rounding, so tol is relative to a variance of {floor:.1e}"
            )
            reason += f"; but {note}"
            if any(bool((estimate.largest > 10 * estimate.rounding).any()) for estimate in unresolved):
                warn_accuracy(f"{note}, which is more than the posterior's")
        return expansion, accuracy, reason

    def _geometry(self) -> tuple:
        problem = self._kriging.problem()
        return problem.observed, problem.noise, problem.design

    def _beyond_kernel(self) -> list[Tensor]:
        """What else the posterior depends on, as it is now."""
        geometry = self._geometry()
        return [*tensors_of(geometry), self._kriging.data(geometry[0])]

    def _kernel_state(self) -> list[Tensor]:
        return [*super()._kernel_state(), *self._beyond_kernel()]

    def _accuracy(self, params: Params, excused: Sequence[str] = ()) -> Accuracy:
        with torch.no_grad():
            if same_values(self._planned_for, self._geometry()):
                return super()._accuracy(params, excused)
            request = self._request(self._members(params))
            return Accuracy.worst(self.expansion.accuracy(member, request) for member in request.members)

    def _frozen(self, params: Params | None = None) -> tuple[Covariance, Basis]:
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in self._beyond_kernel()):
            covariance = self._freeze(params)
            return covariance, self._plan.expansion.basis(covariance)
        return super()._frozen(params)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.domain.device
        super()._apply(fn, recurse)
        if self.domain.device != before:
            self._kriging = _moved(self._kriging, self.domain.device)
            self._planned_for = map_tensors(self._planned_for, lambda t: move(t, self.domain.device))
        return self


def _on_nodes(data: Observation, grid: Grid) -> Observation:
    """The data, with each point that is a node rounded to float32 put back on that node.

    Left 1e-8 apart, the two would differ by 1e-3 of a rough field's standard deviation.
    """
    if data.op is not None or data.x.dtype != torch.float32 or data.x.requires_grad:
        return data
    x = data.x.to(grid.lower)
    step = x.new_tensor(grid.spacing)
    nodes = grid.lower + step * ((x - grid.lower) / step).round()
    rounded = ((nodes.float() == data.x) & ((nodes - x).abs() < _ROUNDED * step)).all(1, keepdim=True)
    if not bool((rounded & (nodes != x)).any()):
        return data
    moved = copy.copy(data)
    moved.x = torch.where(rounded, nodes, x)
    return moved


def _moved(kriging: Kriging, device: torch.device) -> Kriging:
    """A copy on a device, with a solver of its own that starts from the same factor."""
    if kriging.device != device:
        return map_tensors(kriging, lambda tensor: move(tensor, device))
    clone = copy.copy(kriging)
    clone.solver = copy.copy(kriging.solver)
    return clone
