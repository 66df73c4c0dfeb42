"""Random fields of posterior paths."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrf._core.devices import move_like, precise_device
from torchrf._core.trees import detached, same_values, serving, tensors_of
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import Observation
from torchrf.conditioning.sampling.choice import DIRECT, PosteriorPlanner
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.solvers.solver import DENSE_LIMIT
from torchrf.conditioning.sphere import require_same_sphere
from torchrf.covariance import Covariance
from torchrf.covariance.sites import Sites
from torchrf.domains import Domain, FiniteDomain, Grid, as_domain
from torchrf.errors import warn_accuracy
from torchrf.expansions import Accuracy, Expansion, Request
from torchrf.field import RandomField
from torchrf.field.target import Target
from torchrf.io import stored

# The share of a cell within which a float32 point may stand for a node.
_ROUNDED = 1e-3


@stored("field/posterior_target", objects="kriging", mixed="planned_for")
class PosteriorTarget(Target):
    """The kernel conditioned on data.

    Attributes:
        planned_for: The observations' functionals, noise and drift when the plan was made.
    """

    settled = ("planned_for",)
    # A vague prior, such as BoTorch's, has served its purpose in fitting; no plan could cover it.
    widest_prior = 30

    def __init__(self, kriging: Kriging) -> None:
        self.kriging = kriging
        self.planned_for: tuple = ()

    def covariance(self, kernel: Covariance, domain: Domain, tol: float) -> Covariance:
        return Conditioned.for_paths(self.kriging, kernel)

    def members(self, kernel: Covariance, domain: Domain, tol: float) -> list[Covariance]:
        return [Conditioned.for_planning(self.kriging, member) for member in kernel.members()]

    @property
    def batch_shape(self) -> torch.Size:
        return self.kriging.batch_shape

    @property
    def scales_with_kernel(self) -> bool:
        # Against noise, a change of scale changes the posterior's shape.
        return not self._has_noise()

    def tensors(self) -> list[Tensor]:
        geometry = self._geometry()
        return [*tensors_of(geometry), self.kriging.data(geometry[0])]

    def is_as_planned(self) -> bool:
        return same_values(self.planned_for, self._geometry())

    def settle(self, request: Request) -> None:
        self.planned_for = detached(self._geometry())

    def plan(
        self, request: Request, method: str, options: Mapping[str, Any]
    ) -> tuple[Expansion, Accuracy, str]:
        # A jitter acts as noise, and may be needed once the parameters vary.
        jittered = any(member.system.jitter for member in request.members if isinstance(member, Conditioned))
        noisy = self._has_noise() or jittered or self.kriging.term is not None
        planner = PosteriorPlanner(request, method, dict(options), noisy)
        expansion, accuracy, reason = planner.plan()
        unresolved = [one for one in planner.estimates if bool((one.largest < one.scale).any())]
        if unresolved:
            floor = max(float(estimate.scale[0]) for estimate in unresolved)
            note = (
                f"the data pin the field almost to rounding, so tol is relative to a variance of {floor:.1e}"
            )
            reason += f"; but {note}"
            if any(bool((estimate.largest > 10 * estimate.rounding).any()) for estimate in unresolved):
                warn_accuracy(f"{note}, which is more than the posterior's")
        return expansion, accuracy, reason

    def _has_noise(self) -> bool:
        return any(item.noise.requires_grad or bool(item.noise.any()) for item in self.kriging.observations)

    def _geometry(self) -> tuple:
        problem = self.kriging.problem()
        return problem.observed, problem.noise, problem.design


@stored("field/posterior", mixed="[prior_mean]")
class PosteriorField(RandomField):
    """What `Posterior.field` returns. Other parameters, by training or `params=`, condition anew."""

    def __init__(self, kriging: Kriging, domain: Any, covariates: Any = None, **options: Any) -> None:
        if "mean" in options:
            raise TypeError(
                "a posterior's field has the posterior's mean; give the prior's to condition(mean=)"
            )
        given = as_domain(domain)
        domain = given.precise
        if domain.dim != kriging.dim:
            raise ValueError(f"domain has dimension {domain.dim}, but the data have dimension {kriging.dim}")
        if domain.periodic:
            raise ValueError("domain is periodic, but the posterior is not; use periodic=False")
        require_same_sphere(kriging.frozen(), kriging.observations, domain)
        kriging.require_variance()
        own = _moved(kriging, domain.device)
        # The sparse solver corrects paths of the whole prior, and does nothing else.
        pathwise = own.term is None and options.get("method") not in DIRECT
        own.solver = own.solver.exact(DENSE_LIMIT if pathwise else None)
        if (known := own.needs_covariates(covariates)) is not None:
            own.drift = copy.copy(own.drift)
            own.drift.source = known.on(domain, covariates)
        if isinstance(domain, FiniteDomain) and own.frozen().has_nugget:
            own.observations = [_on_sites(item, Sites.of(domain)) for item in own.observations]
        elif isinstance(domain, Grid) and domain.dtype == torch.float32:
            own.observations = [_on_nodes(item, domain) for item in own.observations]
        super().__init__(kriging.kernel, given, target=PosteriorTarget(own), **options)
        if isinstance(kriging.given_mean, torch.nn.Module):
            self.prior_mean = kriging.given_mean


def _on_nodes(data: Observation, grid: Grid) -> Observation:
    """The data, with each point that is a node rounded to float32 put back on that node.

    Left 1e-8 apart, the two would differ by 1e-3 of a rough field's standard deviation.
    """
    if not data._functionals()[0].is_pointwise or data.x.dtype != torch.float32 or data.x.requires_grad:
        return data
    x = move_like(data.x, grid.lower)
    step = x.new_tensor(grid.spacing)
    nodes = grid.lower + step * ((x - grid.lower) / step).round()
    rounded = ((nodes.float() == x) & ((nodes - x).abs() < _ROUNDED * step)).all(1, keepdim=True)
    if not bool((rounded & (nodes != x)).any()):
        return data
    moved = copy.copy(data)
    moved.x = torch.where(rounded, nodes, x)
    return moved


def _on_sites(data: Observation, sites: Sites) -> Observation:
    """The data, with each point that stands for one of the domain's put on it, so that the two share a nugget."""
    if not data._functionals()[0].is_pointwise or data.x.requires_grad:
        return data
    moved = copy.copy(data)
    moved.x = sites.placed(data.x.to(precise_device(data.x.device)))
    return moved


def _moved(kriging: Kriging, device: torch.device) -> Kriging:
    """A copy on a device, with a solver of its own that starts from the same factor."""
    if kriging.device != device:
        return serving(kriging, device)
    clone = copy.copy(kriging)
    clone.solver = copy.copy(kriging.solver)
    return clone
