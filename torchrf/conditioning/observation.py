"""Data on linear functionals of a field."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_masked, as_points, as_real, drop_masked, is_masked
from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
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


@stored("conditioning/observation", objects="op?", tensors="x y noise", numbers="_shape", text="dtype?")
class Observation:
    """Measurements `y = (op f)(x) + ε` of a field f, with independent errors ε ~ N(0, noise).

    Args:
        x: Points, `(n, d)`, or `(n,)` in one dimension.
        y: Values, `(..., n)`; leading axes are separate data sets. With `Gradient()`, `(..., n, d)`.
        op: A linear operator, or None for plain values.
        noise: The variance of the errors: one number, or one per point.

    The data are copied, except for tensors that require a gradient: those are followed as they train.
    A row with a masked entry in `x`, `y` or `noise` is missing, and is dropped.

    Examples:
        >>> import torchrf as rf
        >>> slopes = rf.Observation([0.0, 1.0], [1.0, -1.0], op=rf.Partial((1,)), noise=0.01)
        >>> slopes.x.shape
        torch.Size([2, 1])
    """

    def __init__(self, x: Any, y: Any, op: Operator | None = None, noise: Any = 0.0) -> None:
        check_operator(op)
        self.dtype = stated_dtype(x, y)
        devices = [value.device for value in (x, y) if isinstance(value, Tensor)]
        device = devices[0] if devices else torch.get_default_device()
        masked = is_masked((x, y, noise))
        if masked:
            x, y, noise = _present_rows(x, y, noise, op)
        self.x = _own(as_points(x, "x"), device)
        self.y = _own(as_real(y, "y"), device)
        self.noise = _own(as_real(noise, "noise"), device)
        self.op = op
        count, dim = self.x.shape
        self._shape = (count,) if op is None or op.components(dim) is None else (count, dim)
        if self.y.dim() == 0 and self._shape == (1,):
            self.y = self.y.reshape(1)
        self._check_values()
        self._check_noise()
        try:
            self._functionals()
        except ValueError as error:
            if masked:
                error.add_note(
                    "Masked rows were dropped; an op with values per point must leave them out too."
                )
            raise

    def __repr__(self) -> str:
        return f"Observation(x: {tuple(self.x.shape)}, y: {tuple(self.y.shape)}, op={self.op!r})"

    def _check_values(self) -> None:
        axes = len(self._shape)
        if tuple(self.y.shape[-axes:]) != self._shape:
            raise ValueError(
                f"y must have shape (..., {', '.join(map(str, self._shape))}) to match the {len(self.x)} "
                f"points of x; got {tuple(self.y.shape)}. The lengths must agree, and data sets come first"
            )
        if readable(self.y) and not bool(torch.isfinite(self.y).all()):
            rows = (~torch.isfinite(self.y)).nonzero()[:, -axes].unique().tolist()
            raise ValueError(f"y holds NaN or infinity in {name_rows(rows)}; drop them from x and y")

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


def _present_rows(x: Any, y: Any, noise: Any, op: Operator | None) -> list[Any]:
    points = as_points(as_masked(x, "x")[0], "x", validate=False)
    is_vector = op is not None and op.components(points.shape[1]) is not None
    columns = [("x", x, 0), ("y", y, -2 if is_vector else -1)]
    if as_masked(noise, "noise")[0].shape[:1] == (len(points),):
        return drop_masked(*columns, ("noise", noise, 0))
    return [*drop_masked(*columns), noise]


def _own(tensor: Tensor, device: torch.device) -> Tensor:
    if tensor.requires_grad:
        return tensor.to(device)
    with torch.inference_mode(False):
        return tensor.to(device, copy=True)
