"""The known mean and the unknown drift of a field."""

import copy
import math
import numbers
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_count, as_real, require_finite
from torchrf.conditioning.covariates import CovariateFunction, Covariates, CovariateTable
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.covariance.user_function import UserFunction
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex
from torchrf.operators.partials import multi_indices
from torchrf.operators.polynomials import scaled_monomials


def checked_mean(mean: Any, points: Tensor, outputs: int | None = None) -> Any:
    """A prior mean as a module, a function that takes float64, or a tensor: one number, or one for each output."""
    if isinstance(mean, torch.nn.Module):
        return mean
    if callable(mean):
        return UserFunction(mean, "mean").tried_on(points)
    constant = as_real(0.0 if mean is None else mean, "mean")
    # One that trains is followed where it is.
    constant = constant if constant.requires_grad else constant.to(points.device)
    if constant.numel() != 1 and constant.shape != (outputs,):
        each = f", one for each of the {outputs} outputs," if outputs else ""
        raise ValueError(f"mean must be a number{each} or a function of x; got shape {tuple(constant.shape)}")
    return constant


def _pooled(observed: FunctionalList) -> FunctionalList:
    """The observations as if all outputs were one."""
    if not observed.parts[0].has_outputs:
        return observed
    return FunctionalList([part.without_outputs() for part in observed.parts])


@stored(
    "conditioning/drift",
    objects="function? covariates? source?",
    tensors="center scale columns?",
    numbers="degree asked_degree? powers resolution muted outputs?",
    defaults={"asked_degree": None, "covariates": None, "source": None, "muted": False, "outputs": None},
)
class Drift:
    """Functions whose coefficients are unknown: monomials up to a degree, then a user's function, then covariates.

    The monomials are centred and scaled to the data, so that map coordinates lose no digits. Of several outputs, each
    has all these functions, with coefficients of its own.

    Attributes:
        covariates: How the data's covariates enter, if they have any.
        source: Where the covariates of a field's targets come from.
        muted: Whether the targets have no drift, as those of one term of the kernel do not.
    """

    def __init__(
        self,
        drift: Any,
        least_degree: int,
        observed: FunctionalList,
        epsilon: float,
        outputs: int | None = None,
    ) -> None:
        self.outputs, observed = outputs, _pooled(observed)
        locations = observed.locations().detach()
        self.function = UserFunction(drift, "drift").tried_on(locations) if callable(drift) else None
        if not (drift is None or callable(drift) or isinstance(drift, numbers.Integral)):
            raise TypeError(f"drift must be a polynomial degree or a function of x; got {drift!r}")
        self.asked_degree: int | None = (
            -1 if drift is None or callable(drift) else as_count(drift, "drift", least=0)
        )
        self.degree = max(self.asked_degree, least_degree)
        dim = locations.shape[1]
        size = math.comb(self.degree + dim, dim)
        if size > len(observed):
            raise ValueError(
                f"too few data to determine the drift: a polynomial of degree {self.degree} in {dim} "
                f"dimensions has {size} coefficients, and there are {len(observed)} observations. "
                "Add points, or lower the drift's degree"
            )
        self.powers = multi_indices(dim, self.degree)
        locations = locations if len(locations) else locations.new_zeros(1, dim)
        low, high = locations.amin(0), locations.amax(0)
        self.center = (low + high) / 2
        self.scale = torch.where(high > low, (high - low) / 2, 1.0)
        # Points that are collinear but for the rounding of their coordinates determine nothing.
        rounding = epsilon * float(torch.where(high > low, locations.abs().amax(0) / self.scale, 0.0).max())
        self.resolution = max(1e-13, rounding if self.degree > 0 else 0.0)
        self.muted = False
        self.columns: Tensor | None = None
        self.covariates: Covariates | None = None
        self.source: CovariateFunction | CovariateTable | None = None
        if self.function is not None and self.powers:
            self.columns = self._new_columns(observed)

    def add_covariates(
        self, observed: FunctionalList, values: Tensor, names: list[str] | None, epsilon: float
    ) -> None:
        """Take on the data's covariates `(n, q)`, whose relative rounding error is `epsilon`."""
        functions, values = _pooled(observed).map(self._functions, dim=0).detach(), values.detach()
        require_finite(functions, "drift")
        self.covariates = Covariates(values, names, epsilon, self._constant(functions))
        self.covariates.check_rank(self._joined(functions, values), values, self.resolution)

    def __call__(self, targets: Functionals, covariates: Tensor | None = None) -> Tensor:
        """The functionals of the drift's functions, `(n, p)`, given the targets' covariates or a `source`."""
        if self.muted:
            size = self._functions(Functionals(self.center[None])).shape[1] + len(self.covariates or ())
            return targets.points.new_zeros(len(targets), size * (self.outputs or 1))
        return self._by_output(targets, covariates) if self.outputs else self._of_one(targets, covariates)

    def _by_output(self, targets: Functionals, covariates: Tensor | None) -> Tensor:
        assert self.outputs
        if targets.is_pointwise and isinstance(output := targets.stencils[0].output, Tensor):
            chosen = output[:, None] == torch.arange(self.outputs, device=output.device)
            return (chosen[..., None] * self._of_one(targets.without_outputs(), covariates)[:, None]).flatten(
                1
            )
        shares = targets.by_output(self.outputs)
        if covariates is not None and self.covariates is not None and len(shares) > 1:
            raise ValueError(
                "each output has its own coefficients for the covariates, so an op that mixes outputs cannot have "
                "any; give a function of x as drift instead"
            )
        blocks = {index: self._of_one(own, covariates) for index, own in shares.items()}
        zeros = torch.zeros_like(next(iter(blocks.values())))
        return torch.cat([blocks.get(index, zeros) for index in range(self.outputs)], 1)

    def _of_one(self, targets: Functionals, covariates: Tensor | None) -> Tensor:
        if self.covariates is not None and covariates is None:
            assert self.source is not None
            covariates = self.covariates.checked(self.source(targets))
        return self._joined(self._functions(targets), covariates)

    def on_data(self, observed: FunctionalList, covariates: Tensor) -> Tensor:
        """The design matrix, `(n, p)`."""
        if self.outputs:
            rows = covariates.split([len(part) for part in observed.parts])
            return torch.cat([self._by_output(*pair) for pair in zip(observed.parts, rows, strict=True)])
        return self._joined(observed.map(self._functions, dim=0), covariates)

    def in_user_units(self, coefficients: Tensor) -> Tensor:
        """The coefficients `(..., p)` of our columns, as those of plain monomials and of all the user's columns."""
        size, count = len(self.powers), len(self.covariates or ())
        if self.outputs:
            coefficients = coefficients.unflatten(-1, (self.outputs, coefficients.shape[-1] // self.outputs))
        polynomial, own, slopes = coefficients.split([size, coefficients.shape[-1] - size - count, count], -1)
        if self.covariates is not None:
            slopes = slopes / self.covariates.scale
        if self.covariates is not None and size:
            polynomial = polynomial - torch.nn.functional.pad(
                (slopes @ self.covariates.center)[..., None], (0, size - 1)
            )
        origin = torch.zeros_like(self.center)[None]
        if size:
            # Taylor's formula at the origin.
            derivatives = torch.cat(self._monomials(origin, self.powers), 1)
            factorials = origin.new_tensor([math.prod(map(math.factorial, power)) for power in self.powers])
            polynomial = polynomial @ derivatives / factorials
        if self.function is not None and self.columns is not None:
            width = self.function(self.center[None]).numel()
            own = own.new_zeros(*own.shape[:-1], width).index_copy(-1, self.columns, own)
        return torch.cat([polynomial, own, slopes], -1)

    def _joined(self, functions: Tensor, covariates: Tensor | None) -> Tensor:
        if self.covariates is None or covariates is None:
            return functions
        return torch.cat([functions, self.covariates.standardised(covariates, self._constant(functions))], 1)

    def _constant(self, functions: Tensor) -> Tensor:
        return functions[:, :1] if self.powers else functions.new_zeros(len(functions), 1)

    def _functions(self, targets: Functionals) -> Tensor:
        pieces = [targets.points.new_zeros(0, len(targets))]
        if self.powers:
            pieces.append(targets.apply(self._monomials))
        if self.function is not None:
            pieces.append(targets.apply_to(self._own))
        return torch.cat(pieces).mT

    def asked(self) -> tuple[Any, int]:
        """What the user gave as `drift`, and its polynomial's degree, or -1."""
        if self.function is not None:
            return self.function.function, -1
        # Files of version 1 do not say whether the user or the kernel asked for the polynomial.
        degree = self.degree if self.asked_degree is None else self.asked_degree
        return degree if degree >= 0 else None, degree

    def frozen(self) -> "Drift":
        clone = copy.copy(self)
        if self.function is not None:
            clone.function = self.function.frozen()
        return clone

    def _monomials(self, points: Tensor, orders: list[MultiIndex]) -> list[Tensor]:
        centre, scale = self.center.to(points), self.scale.to(points)
        return [scaled_monomials(points, self.powers, order, centre, scale).mT for order in orders]

    def _own(self, points: Tensor) -> Tensor:
        assert self.function is not None
        values = self.function(points).to(points.dtype)
        values = values[:, None] if values.dim() == 1 else values
        if values.dim() != 2 or values.shape[0] != points.shape[0]:
            raise ValueError(
                f"drift must map {points.shape[0]} points to shape ({points.shape[0]}, p); "
                f"got {tuple(values.shape)}"
            )
        return (values if self.columns is None else values[:, self.columns]).mT

    def _new_columns(self, observed: FunctionalList) -> Tensor | None:
        """Those of the user's columns that the kernel's own polynomial does not already hold."""
        design = observed.map(self._functions, dim=0).detach()
        require_finite(design, "drift")
        size = len(self.powers)
        if len(observed) <= size:
            return None
        basis, own = torch.linalg.qr(design[:, :size]).Q, design[:, size:]
        left = (own - basis @ (basis.mT @ own)).norm(dim=0)
        return (left >= 1e-13 * own.norm(dim=0)).nonzero()[:, 0]
