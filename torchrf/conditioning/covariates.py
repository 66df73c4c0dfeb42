"""Covariates: columns of the drift that are given as numbers, not as functions of x."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrf._core.checks import as_real, require_finite
from torchrf._core.devices import move
from torchrf._core.execution import readable
from torchrf.covariance.sites import Sites
from torchrf.covariance.user_function import UserFunction
from torchrf.domains import Domain, FiniteDomain
from torchrf.io import stored
from torchrf.operators import Functionals, MultiIndex

_USE_FUNCTION = "give covariates as a function of x, (n, d) -> (n, p)"


def column_names(table: Any) -> list[str] | None:
    """The names of a data frame's columns, if they are distinct strings."""
    names = list(getattr(table, "columns", []))
    return (
        names if names and all(type(name) is str for name in names) and len({*names}) == len(names) else None
    )


def column_order(given: list[str] | None, wanted: list[str] | None) -> list[int] | slice:
    """Where the wanted columns are: by name if both tables have names, else as they stand."""
    if given is None or wanted is None:
        return slice(None)
    if absent := [name for name in wanted if name not in given]:
        raise ValueError(
            f"covariates lack the columns {absent}; the data have {wanted}, and these are {given}"
        )
    return [given.index(name) for name in wanted]


def as_columns(values: Tensor, *shapes: Sequence[int]) -> Tensor:
    """Covariates `(*shape, p)`, for the first of the shapes. They may come in any, and one needs no last axis."""
    for shape in map(tuple, shapes):
        if values.shape == shape:
            return values.reshape(*shapes[0], 1)
        if values.dim() and values.shape[:-1] == shape:
            return values.reshape(*shapes[0], values.shape[-1])
    rows = ", ".join(map(str, shapes[0]))
    raise ValueError(
        f"covariates must have shape ({rows}, p) or {tuple(shapes[0])}, one row for each value; "
        f"got {tuple(values.shape)}"
    )


@stored("conditioning/covariate_function", objects="function")
class CovariateFunction:
    """Covariates that are known everywhere."""

    def __init__(self, function: Any, points: Tensor) -> None:
        self.function = UserFunction(function, "covariates").tried_on(points).frozen()

    def __call__(self, targets: Functionals) -> Tensor:
        """Their functionals, `(t, p)`."""
        return targets.apply_to(lambda x: as_columns(self.function(x).to(x.dtype), (len(x),)).mT).mT


@stored("conditioning/covariate_table", objects="sites", tensors="values")
class CovariateTable:
    """Covariates `(size, p)` that are known on a finite domain's points, and nowhere else."""

    def __init__(self, domain: FiniteDomain, values: Tensor) -> None:
        self.sites = Sites.of(domain)
        rows = self.sites.find(domain.exact_points)[0]
        self.values = values.new_zeros(len(self.sites), values.shape[1]).index_put((rows,), values)
        if not torch.equal(self.values[rows], values):
            raise ValueError(
                "the domain repeats a point with different covariates, but a path has one value there"
            )

    def __call__(self, targets: Functionals) -> Tensor:
        """Their functionals, `(t, p)`."""
        if targets.order:
            raise ValueError(f"covariates that are given as values have no derivatives; {_USE_FUNCTION}")
        return targets.apply(self._at).mT

    def _at(self, points: Tensor, _: list[MultiIndex]) -> list[Tensor]:
        rows = self.sites.find(points)[0]
        if readable(rows) and bool((rows < 0).any()):
            raise ValueError(
                f"the covariates are known only on the domain's own points, not at {points[rows < 0][0].tolist()}; "
                f"to evaluate paths elsewhere, {_USE_FUNCTION}"
            )
        return [torch.where(rows >= 0, self.values[rows].mT, math.nan)]


@stored("conditioning/covariates", tensors="center scale", numbers="epsilon", text="names?")
class Covariates:
    """The drift's last columns. They are scaled, and centred if the drift has a constant, to lose no digits.

    Args:
        values: Those of the data, `(n, p)`.
        names: The columns' names, if they have any.
        epsilon: The rounding error of the values as they were given.
        constant: The data's functionals of the drift's constant, `(n, 1)`; zero if it has none.
    """

    def __init__(self, values: Tensor, names: list[str] | None, epsilon: float, constant: Tensor) -> None:
        self.names, self.epsilon, tiny = names, epsilon, torch.finfo(values.dtype).tiny
        self.center = (constant * values).sum(0) / constant.square().sum().clamp_min(tiny)
        spread = (values - constant * self.center).square().mean(0).sqrt()
        self.scale = torch.where(spread > 0, spread, 1.0)

    def __len__(self) -> int:
        return len(self.center)

    def standardised(self, values: Tensor, constant: Tensor) -> Tensor:
        return (values - constant * self.center) / self.scale

    def read(self, given: Any, *shapes: Sequence[int]) -> Tensor:
        """A user's covariates at new points, `(*shape, p)`, in the order of the data's."""
        if self.names is not None and (names := column_names(given)) is not None:
            given = given[[names[index] for index in column_order(names, self.names)]]  # type: ignore[union-attr]
        values = as_columns(move(as_real(given, "covariates"), self.center.device), *shapes)
        return self.checked(values.double())

    def checked(self, values: Tensor) -> Tensor:
        if values.shape[-1] != len(self):
            raise ValueError(
                f"covariates must have {len(self)} columns, as the data's do; got {values.shape[-1]}"
            )
        require_finite(values, "covariates")
        return values

    def on(self, domain: Domain, given: Any) -> CovariateFunction | CovariateTable:
        """A user's covariates on a field's domain."""
        if callable(given):
            return CovariateFunction(given, domain.probes(8))
        if not isinstance(domain, FiniteDomain):
            raise ValueError(
                f"values of covariates need a Grid or a point set; on other domains, {_USE_FUNCTION}"
            )
        values = self.read(given, (domain.size,), domain.shape)
        return CovariateTable(domain, move(values, domain.device))

    def check_rank(self, design: Tensor, values: Tensor, resolution: float) -> None:
        """Refuse a covariate that the design's earlier columns explain to within the rounding of its values."""
        count, size = design.shape
        first = size - len(self)
        if count < size:
            raise ValueError(
                f"too few data to determine the drift: with the covariates it has {size} coefficients, and "
                f"there are {count} observations"
            )
        triangle, norms = torch.linalg.qr(design, mode="r").R, design.norm(dim=0)
        left = triangle.diagonal().abs()
        if bool((left <= resolution * norms)[:first].any()):
            # The covariates are not to blame, and the solver says what is.
            return
        given = 2 * self.epsilon * values.norm(dim=0) / self.scale
        errors = resolution * norms + torch.nn.functional.pad(given, (first, 0))
        for k in range(first, size):
            shares = torch.linalg.solve_triangular(triangle[:k, :k], triangle[:k, k, None], upper=True)[:, 0]
            if left[k] <= errors[k] + shares.abs() @ errors[:k]:
                raise ValueError(self._dependence(values, k - first, first > 0))

    def _dependence(self, values: Tensor, column: int, has_drift: bool) -> str:
        own, name = values[:, column], repr(self.names[column]) if self.names else column
        others = " and ".join(["the covariates before it"] * (column > 0) + ["the drift"] * has_drift)
        if not bool(own.any()):
            fault = "is constant and zero on the data"
        elif own.max() - own.min() <= 4 * self.epsilon * own.abs().max():
            fault = f"is constant on the data, and so collinear with {others}"
        else:
            fault = f"is collinear on the data with {others}"
        return f"covariate {name} {fault}, so its coefficient cannot be determined; leave it out"
