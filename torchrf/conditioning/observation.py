"""Data on linear functionals of a field."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_masked, as_points, as_real, drop_missing, is_masked
from torchrf._core.devices import has_float64, precise_device, to_precise
from torchrf._core.execution import readable
from torchrf.conditioning.covariates import as_columns, column_names
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.operators import Functionals, Operator, functionals, scalar_parts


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
    tensors="x y noise covariates? kept? present?",
    numbers="_shape _outputs?",
    text="dtype? covariate_names? _device?",
    defaults=dict.fromkeys(["covariates", "covariate_names", "kept", "present", "outputs", "device"]),
)
class Observation:
    """Measurements `y = (op f)(x) + ε` of a field f, with independent errors ε ~ N(0, noise).

    Args:
        x: Points, `(n, d)`, or `(n,)` in one dimension.
        y: Values, `(..., n)`; leading axes are separate data sets. With `Gradient()`, `(..., n, d)`. Under a
            kernel of t outputs, `(..., n, t)`, unless `op` picks one, as `Component(j)` does.
        op: A linear operator, or None for plain values.
        noise: The variance of the errors: one number, or one per point. For t outputs also `(t,)` or `(n, t)`.
        covariates: Values c, `(n, p)` or `(n,)`, that add cβ to `y`, for unknown coefficients β. Under an
            operator they are the operator applied to the covariates: `(n, d, p)` with `Gradient()`.
        missing: What a NaN in `x`, `y`, `noise` or `covariates` does: "raise" an error, or "drop" its row. Where
            only some of a row's t outputs are missing, the others are kept.

    Attributes:
        kept: For each row that was given, whether it is still there; None if none was dropped.
        present: Which of the `(n, t)` outputs were measured; None if all were.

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
        device = devices[0] if devices else torch.empty(0).device
        self._device: torch.device | None = device
        self.covariate_names = column_names(covariates)
        self.kept: Tensor | None = None
        self.present: Tensor | None = None
        self._outputs = _implied_outputs(x, y, op)
        if missing == "drop" or is_masked((x, y, noise, covariates)):
            given = {"x": x, "y": y, "noise": noise, "covariates": covariates}
            if self._outputs and _keeps_outputs(op):
                rows, kept, present = _present_outputs(given, nan=missing == "drop")
                self.present = None if bool(present.all()) else _own(present, precise_device(device))
            else:
                rows, kept = _present_rows(given, op, self._outputs, nan=missing == "drop")
            self.kept = None if bool(kept.all()) else _own(kept, device)
            if self.kept is not None or self.present is not None:
                x, y, noise, covariates = (given | rows).values()
        self.x = _own(as_points(x, "x"), device)
        self.y = _own(as_real(y, "y"), device)
        self.noise = _own(as_real(noise, "noise"), device)
        self.op = op
        self._shape = self._shape_of_values()
        if self.y.dim() == 0 and self._shape == (1,):
            self.y = self.y.reshape(1)
        self.covariates: Tensor | None = None
        if covariates is not None:
            self.covariates = as_columns(_own(as_real(covariates, "covariates"), device), self._table_shape)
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

    @property
    def device(self) -> torch.device:
        """Where results go. Float64 data wait on the host if that device has no float64."""
        given = self._device
        return given if given is not None and self.x.is_cpu and not has_float64(given) else self.x.device

    def __repr__(self) -> str:
        more = "" if self.covariates is None else f", covariates: {tuple(self.covariates.shape)}"
        return f"Observation(x: {tuple(self.x.shape)}, y: {tuple(self.y.shape)}{more}, op={self.op!r})"

    def _parts(self) -> Any:
        return scalar_parts(self.op, self.x.shape[1], self._outputs)

    def _shape_of_values(self) -> tuple[int, ...]:
        parts = self._parts()
        return (len(self.x), len(parts)) if isinstance(parts, list) else (len(self.x),)

    @property
    def _by_output(self) -> bool:
        """Whether the columns of `y` are the field's outputs, each in units of its own."""
        return bool(self._outputs) and _keeps_outputs(self.op)

    @property
    def _table_shape(self) -> tuple[int, ...]:
        """That of one covariate, which all outputs share."""
        return self._shape[:1] if self._by_output else self._shape

    def _for_outputs(self, outputs: int | None) -> Self:
        """The observation as a kernel with so many outputs reads it; until now, its shapes were the only guide."""
        if outputs == self._outputs:
            return self
        if _keeps_outputs(self.op):
            wanted, count = f"{len(self.x)}, {outputs}" if outputs else len(self.x), outputs or "a single"
            if outputs is None or self.y.shape[-2:] != (len(self.x), outputs) or self.kept is not None:
                raise ValueError(
                    f"y must have shape (..., {wanted}) to match the {len(self.x)} points of x and a kernel with "
                    f"{count} output{'s' * bool(outputs)}; got {tuple(self.y.shape)}. The lengths must agree, and data "
                    f"sets come first{'. op=Component(j) observes one output' * bool(outputs)}"
                )
        read = copy.copy(self)
        read._outputs = outputs
        read._shape = read._shape_of_values()
        read._check_values()
        read._check_noise()
        return read

    def _check_values(self) -> None:
        axes = len(self._shape)
        if tuple(self.y.shape[-axes:]) != self._shape:
            raise ValueError(
                f"y must have shape (..., {', '.join(map(str, self._shape))}) to match the {len(self.x)} "
                f"points of x; got {tuple(self.y.shape)}. The lengths must agree, and data sets come first"
            )
        measured = self.y if self.present is None else self.y.where(self.present.to(self.y.device), 0)
        _require_present(measured, "y holds", -axes)

    def _check_noise(self) -> None:
        count, shape = len(self.x), tuple(self.noise.shape)
        others = [self._shape[1:], (1, *self._shape[1:]), (count, 1)] if self._by_output else []
        if shape not in ((), (1,), self._shape[:1], self._shape, *others):
            each = f" or of the {self._outputs} outputs" if self._by_output else ""
            raise ValueError(
                f"noise must be one variance, or one for each of the {count} points{each}; got shape {shape}"
            )
        if self._by_output and shape == (count,) == self._shape[1:] and count > 1:
            raise ValueError(
                f"noise of shape {shape} could be by point or by output; give it as ({count}, 1) or (1, {count})"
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
        """What was measured, in float64: one item, or one for each component of a vector."""
        x, parts = self.x.to(precise_device(self.x.device)), self._parts()
        # Coefficient functions see the points in the dtype that they were written for.
        found = [
            functionals(x, op).to(torch.float64) for op in (parts if isinstance(parts, list) else [parts])
        ]
        if self.present is None:
            return found
        return [part[seen.nonzero()[:, 0]] for part, seen in zip(found, self.present.mT, strict=True)]

    def _flat(self, values: Tensor) -> Tensor:
        """Values that broadcast to `(..., n, components)`, in the order of `functionals`: `(..., rows)`."""
        flat = values.expand(*values.shape[:-2], len(self.x), math.prod(self._shape[1:])).mT.flatten(-2)
        return flat if self.present is None else flat[..., self.present.mT.flatten()]

    @property
    def _has_common_noise(self) -> bool:
        """Whether the noise is the same at all points."""
        by_output = self._by_output and self.noise.shape in (self._shape[1:], (1, *self._shape[1:]))
        return self.noise.numel() == 1 or by_output

    def _flat_values(self) -> Tensor:
        """`y` in the order of `functionals`, `(..., rows)`."""
        values = to_precise(self.y)
        return values if len(self._shape) == 1 else self._flat(values)

    def _flat_noise(self) -> Tensor:
        """`noise` in the order of `functionals`, `(rows,)`."""
        noise = to_precise(self.noise)
        if len(self._shape) == 1:
            return noise.expand(self._shape)
        return self._flat(noise if noise.dim() == 2 or self._has_common_noise else noise[:, None])

    def _flat_covariates(self) -> Tensor:
        """`covariates` in the order of `functionals`, `(rows, p)`; p is 0 without any."""
        values = self.x.new_zeros(*self._table_shape, 0) if self.covariates is None else self.covariates
        values = to_precise(values)
        return (
            values
            if len(self._shape) == 1
            else self._flat((values[:, None] if self._by_output else values).movedim(-1, 0)).mT
        )

    def _take(self, rows: Tensor) -> Self:
        """Some rows, in rising order. The noise must be the same at all points."""
        taken = copy.copy(self)
        taken.x, taken.y = self.x[rows], self.y.index_select(-len(self._shape), rows.to(self.y.device))
        taken._shape = (len(rows), *self._shape[1:])
        taken.covariates = None if self.covariates is None else self.covariates[rows]
        taken.present = None if self.present is None else self.present[rows]
        kept = torch.ones_like(self.x[:, 0], dtype=torch.bool) if self.kept is None else self.kept
        taken.kept = torch.zeros_like(kept).index_fill(0, kept.nonzero()[rows, 0], True)
        return taken


def _require_present(values: Tensor, subject: str, axis: int) -> None:
    if readable(values) and not bool(torch.isfinite(values).all()):
        rows = (~torch.isfinite(values)).nonzero()[:, axis].unique().tolist()
        raise ValueError(
            f'{subject} NaN or infinity in {name_rows(rows)}; drop them from x and y. missing="drop" does so for NaN'
        )


def _keeps_outputs(op: Operator | None) -> bool:
    """Whether an operator gives a value for each output of a field."""
    return op is None or not (op.order or op.takes_vector)


def _implied_outputs(x: Any, y: Any, op: Operator | None) -> int | None:
    """How many outputs the field seems to have. A single column is more likely a slip than a kernel's one output."""
    count, dim = as_points(as_masked(x, "x")[0], "x", validate=False).shape
    if op is not None and not _keeps_outputs(op):
        return op.implied_outputs(dim)
    shape = as_masked(y, "y")[0].shape
    return shape[-1] if len(shape) > 1 and shape[-2] == count and shape[-1] not in (0, 1, count) else None


def _present_outputs(given: dict[str, Any], nan: bool) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """`_present_rows` for y `(..., n, t)`, whose row stays while any output does; and which of those are there."""
    (y, masked), (noise, unknown) = as_masked(given["y"], "y"), as_masked(given["noise"], "noise")
    gaps = (y.isnan() if nan else masked).reshape(-1, *y.shape[-2:])
    absent = gaps.any(0)
    if partly := int((absent & ~gaps.all(0)).sum()):
        warn_accuracy(
            f"{partly} values are missing in only some data sets. These share their points, so the values are "
            "dropped from all of them. To use every value, give each data set separately"
        )
    if by_value := noise.shape == absent.shape:
        absent = absent | (noise.isnan() if nan else unknown).to(absent.device)
    # One column stands for y, and is masked where the whole row is.
    whole = np.ma.masked_array(np.zeros(len(absent)), absent.all(1).cpu().numpy())
    rows, kept = _present_rows(given | {"y": whole} | ({"noise": 0.0} if by_value else {}), None, None, nan)
    rows["y"] = y[..., kept.to(y.device), :]
    if by_value:
        rows["noise"] = noise.masked_fill(absent.to(noise.device), 0)[kept.to(noise.device)]
    return rows, kept, ~absent[kept.to(absent.device)]


def _present_rows(
    given: dict[str, Any], op: Operator | None, outputs: int | None, nan: bool
) -> tuple[dict[str, Tensor], Tensor]:
    """The arguments that have rows, without the missing ones, and which rows were kept."""
    points = as_points(as_masked(given["x"], "x")[0], "x", validate=False)
    is_vector = isinstance(scalar_parts(op, points.shape[1], outputs), list)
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
    device = precise_device(device) if tensor.dtype == torch.float64 else device
    if tensor.requires_grad:
        return tensor.to(device)
    with torch.inference_mode(False):
        return tensor.to(device, copy=True)
