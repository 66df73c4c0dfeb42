"""Data on linear functionals of a field."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_masked, as_points, as_real, drop_missing, is_masked
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.conditioning.covariates import as_columns, column_names
from torchrf.io import stored
from torchrf.operators import Functionals, Operator, functionals


def stated_dtype(*values: Any) -> torch.dtype | None:
    """The widest float among the tensors and arrays. Lists and integers state none."""
    found = set()
    for value in values:
        value = getattr(value, "points", value) if not hasattr(value, "__array__") else value
        if isinstance(value, Tensor):
            if value.is_floating_point():
                found.add(value.element_size())
        elif hasattr(value, "__array__") and (kind := np.asarray(value).dtype).kind == "f":
            found.add(kind.itemsize)
    if not found:
        return None
    return torch.float64 if max(found) >= 8 else torch.float32


def name_rows(rows: list[int], most: int = 8) -> str:
    """Row numbers for a message."""
    listed = ", ".join(map(str, rows[:most])) + (f" and {len(rows) - most} more" if len(rows) > most else "")
    return f"row{'s' if len(rows) > 1 else ''} {listed}"


def check_operator(op: Any) -> None:
    if op is not None and not isinstance(op, Operator):
        raise TypeError(f"op must be an operator such as Partial or Average, or None; got {op!r}")


@stored(
    "conditioning/observation",
    objects="op?",
    tensors="x y noise covariates? kept?",
    numbers="_shape",
    text="dtype? covariate_names?",
    defaults={"covariates": None, "covariate_names": None, "kept": None},
)
class Observation:
    """Measurements `y = (op f)(x) + ε` of a field f, with independent errors ε ~ N(0, noise).

    Args:
        x: Points, `(n, d)`, or `(n,)` in one dimension.
        y: Values, `(..., n)`; leading axes are separate data sets. With `Gradient()`, `(..., n, d)`.
        op: A linear operator, or None for plain values.
        noise: The variance of the errors: one number, or one per point.
        covariates: Values c, `(n, p)` or `(n,)`, that add cβ to `y`, for unknown coefficients β. Under an
            operator they are the operator applied to the covariates: `(n, d, p)` with `Gradient()`.
        missing: What a NaN in `x`, `y`, `noise` or `covariates` does: "raise" an error, or "drop" its row.

    Attributes:
        kept: For each row that was given, whether it is still there; None if none was dropped.

    The data are copied, except for tensors that require a gradient: those are followed as they train.
    A row with a masked entry is always dropped.

    Examples:
        >>> import torchrf as rf
        >>> slopes = rf.Observation([0.0, 1.0], [1.0, -1.0], op=rf.Partial((1,)), noise=0.01)
        >>> slopes.x.shape
        torch.Size([2, 1])
        >>> rf.Observation([0.0, 0.5, 1.0], [1.0, float("nan"), 3.0], missing="drop").kept
        tensor([ True, False,  True])
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        op: Operator | None = None,
        noise: Any = 0.0,
        *,
        covariates: Any = None,
        missing: str = "raise",
    ) -> None:
        check_operator(op)
        if missing not in ("raise", "drop"):
            raise ValueError(f'missing must be "raise" or "drop"; got {missing!r}')
        if callable(covariates):
            raise TypeError("the data's covariates must be values; give a function of x to condition(drift=)")
        self.dtype = stated_dtype(x, y)
        devices = [value.device for value in (x, y) if isinstance(value, Tensor)]
        device = devices[0] if devices else torch.get_default_device()
        self.covariate_names = column_names(covariates)
        self.kept: Tensor | None = None
        if missing == "drop" or is_masked((x, y, noise, covariates)):
            given = {"x": x, "y": y, "noise": noise, "covariates": covariates}
            present, kept = _present_rows(given, op, nan=missing == "drop")
            if not bool(kept.all()):
                (x, y, noise, covariates), self.kept = (given | present).values(), _own(kept, device)
        self.x = _own(as_points(x, "x"), device)
        self.y = _own(as_real(y, "y"), device)
        self.noise = _own(as_real(noise, "noise"), device)
        self.op = op
        count, dim = self.x.shape
        self._shape: tuple[int, ...] = (count,) if op is None or op.components(dim) is None else (count, dim)
        if self.y.dim() == 0 and self._shape == (1,):
            self.y = self.y.reshape(1)
        self.covariates: Tensor | None = None
        if covariates is not None:
            self.covariates = as_columns(_own(as_real(covariates, "covariates"), device), self._shape)
            _require_present(self.covariates, "covariates hold", 0)
        self._check_values()
        self._check_noise()
        try:
            self._functionals()
        except ValueError as error:
            if self.kept is not None:
                error.add_note(
                    "Masked or missing rows were dropped; an op with values per point must leave them out too."
                )
            raise

    def __repr__(self) -> str:
        more = "" if self.covariates is None else f", covariates: {tuple(self.covariates.shape)}"
        return f"Observation(x: {tuple(self.x.shape)}, y: {tuple(self.y.shape)}{more}, op={self.op!r})"

    def _check_values(self) -> None:
        axes = len(self._shape)
        if tuple(self.y.shape[-axes:]) != self._shape:
            raise ValueError(
                f"y must have shape (..., {', '.join(map(str, self._shape))}) to match the {len(self.x)} "
                f"points of x; got {tuple(self.y.shape)}. The lengths must agree, and data sets come first"
            )
        _require_present(self.y, "y holds", -axes)

    def _check_noise(self) -> None:
        if tuple(self.noise.shape) not in ((), (1,), self._shape[:1], self._shape):
            raise ValueError(
                f"noise must be one variance, or one for each of the {len(self.x)} points; "
                f"got shape {tuple(self.noise.shape)}"
            )
        if readable(self.noise):
            bad = ~(torch.isfinite(self.noise) & (self.noise >= 0))
            if bool(bad.any()):
                where = f" in {name_rows(bad.nonzero()[:, 0].unique().tolist())}" if bad.numel() > 1 else ""
                raise ValueError(
                    f"noise is a variance, so it must be finite and not negative; "
                    f"got {float(self.noise.detach()[bad][0]):g}{where}"
                )

    def _functionals(self) -> list[Functionals]:
        """What was measured, in float64: one item, or one for each component of a gradient."""
        precise = precise_dtype(self.x.device)
        parts = None if self.op is None else self.op.components(self.x.shape[1])
        # Coefficient functions see the points in the dtype that they were written for.
        return [functionals(self.x, op).to(precise) for op in parts or [self.op]]  # type: ignore[list-item]

    def _flat_values(self) -> Tensor:
        """`y` in the order of `functionals`, `(..., rows)`."""
        values = self.y.to(precise_dtype(self.y.device))
        return values if len(self._shape) == 1 else values.mT.flatten(-2)

    def _flat_noise(self) -> Tensor:
        """`noise` in the order of `functionals`, `(rows,)`."""
        noise = self.noise.to(precise_dtype(self.noise.device))
        return (noise.mT if noise.dim() == 2 else noise).expand(self._shape[::-1]).flatten()

    def _flat_covariates(self) -> Tensor:
        """`covariates` in the order of `functionals`, `(rows, p)`; p is 0 without any."""
        values = self.x.new_zeros(*self._shape, 0) if self.covariates is None else self.covariates
        values = values.to(precise_dtype(values.device))
        return values if len(self._shape) == 1 else values.transpose(0, 1).flatten(0, 1)

    def _take(self, rows: Tensor) -> Self:
        """Some rows, in rising order. The noise must be one number."""
        taken = copy.copy(self)
        taken.x, taken.y = self.x[rows], self.y.index_select(-len(self._shape), rows)
        taken._shape = (len(rows), *self._shape[1:])
        taken.covariates = None if self.covariates is None else self.covariates[rows]
        kept = torch.ones_like(self.x[:, 0], dtype=torch.bool) if self.kept is None else self.kept
        taken.kept = torch.zeros_like(kept).index_fill(0, kept.nonzero()[rows, 0], True)
        return taken


def _require_present(values: Tensor, subject: str, axis: int) -> None:
    if readable(values) and not bool(torch.isfinite(values).all()):
        rows = (~torch.isfinite(values)).nonzero()[:, axis].unique().tolist()
        raise ValueError(
            f'{subject} NaN or infinity in {name_rows(rows)}; drop them from x and y. missing="drop" does so for NaN'
        )


def _present_rows(given: dict[str, Any], op: Operator | None, nan: bool) -> tuple[dict[str, Tensor], Tensor]:
    """The arguments that have rows, without the missing ones, and which rows were kept."""
    points = as_points(as_masked(given["x"], "x")[0], "x", validate=False)
    is_vector = op is not None and op.components(points.shape[1]) is not None
    axes = {"x": 0, "y": -2 if is_vector else -1}
    if as_masked(given["noise"], "noise")[0].shape[:1] == (len(points),):
        axes["noise"] = 0
    if given["covariates"] is not None:
        axes["covariates"] = 0
    present, kept = drop_missing(*[(name, given[name], axis) for name, axis in axes.items()], nan=nan)
    if nan and len(kept) and not bool(kept.any()):
        raise ValueError(f"all data are missing: each of the {len(kept)} rows holds a NaN or a masked entry")
    return dict(zip(axes, present, strict=True)), kept


def _own(tensor: Tensor, device: torch.device) -> Tensor:
    if tensor.requires_grad:
        return tensor.to(device)
    with torch.inference_mode(False):
        return tensor.to(device, copy=True)
