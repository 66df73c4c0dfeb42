"""Turning input into tensors and numbers, or refusing it with its cause."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchrf._core.devices import precise_dtype
from torchrf._core.execution import readable
from torchrf.errors import warn_accuracy

_USE_PARAMS = (
    "To differentiate in a kernel's parameter, pass the tensor through params=, "
    'as in field.path(z, params={"lengthscale": t})'
)


def is_masked(value: Any) -> bool:
    """Whether a masked array or tensor, or a list that holds some, has a masked entry."""
    if isinstance(value, list | tuple):
        return any(is_masked(item) for item in value if type(item) is not float)
    if isinstance(value, Tensor):
        return isinstance(value, MaskedTensor) and not bool(value.get_mask().all())
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def as_masked(value: Any, name: str) -> tuple[Tensor, Tensor]:
    """As `as_real`, with NaN for each masked entry, and a boolean tensor that is true at those entries."""
    if not is_masked(value):
        tensor = as_real(value, name)
        return tensor, torch.zeros_like(tensor, dtype=torch.bool)
    if isinstance(value, list | tuple):
        tensors, masks = zip(*[as_masked(item, name) for item in value], strict=True)
        return as_real(tensors, name), torch.stack(masks)
    if isinstance(value, MaskedTensor):
        tensor, mask = as_real(value.get_data(), name), ~value.get_mask()
    else:
        tensor, mask = as_real(value.data, name), torch.from_numpy(np.ma.getmaskarray(value).copy())
    return tensor.masked_fill(mask, math.nan), mask


def drop_masked(*columns: tuple[str, Any, int]) -> list[Any]:
    """The columns of a table, each a (name, values, axis of the rows), without the rows that have a masked entry.

    If nothing is masked, the values come back as they were given.
    """
    if not any(is_masked(value) for _, value, _ in columns):
        return [value for _, value, _ in columns]
    return drop_missing(*columns)[0]


def drop_missing(*columns: tuple[str, Any, int], nan: bool = False) -> tuple[list[Tensor], Tensor]:
    """As `drop_masked`, and which rows were kept. With `nan`, a NaN is missing too."""
    tensors: list[tuple[Tensor, int]] = []
    masks: list[Tensor] = []
    wholly: list[Tensor] = []
    for name, value, axis in columns:
        tensor, mask = as_masked(value, name)
        if not -tensor.dim() <= axis < tensor.dim() or (masks and tensor.shape[axis] != len(masks[0])):
            raise ValueError(
                f"{name} must match the length of {columns[0][0]}; got shape {tuple(tensor.shape)}"
            )
        tensors.append((tensor, axis))
        mask = (tensor.isnan() if nan else mask).movedim(axis, 0).unsqueeze(-1).flatten(1).cpu()
        masks.append(mask.any(1))
        # No data set can use a row that lacks a coordinate or a covariate.
        wholly.append(mask.any(1) if name in ("x", "covariates") else mask.all(1))
    missing = torch.stack(masks).any(0)
    if partly := int((missing & ~torch.stack(wholly).any(0)).sum()):
        warn_accuracy(
            f"{partly} rows are {'missing' if nan else 'masked'} in only some data sets or components. These share "
            "their points, so the rows are dropped from all of them. To use every value, give each data set or "
            "component separately"
        )
    kept = (~missing).nonzero()[:, 0]
    return [tensor.index_select(axis, kept.to(tensor.device)) for tensor, axis in tensors], ~missing


def as_real(value: Any, name: str) -> Tensor:
    """A floating tensor. Float32 and float64 arrays keep their dtype; all else becomes float64, unrounded."""
    if is_masked(value):
        raise ValueError(
            f"{name} has masked entries, and a missing value has no meaning here; leave them out or fill them"
        )
    if isinstance(value, MaskedTensor):
        value = value.get_data()
    if not isinstance(value, Tensor):
        try:
            if _holds_tensor(value):
                value = torch.stack([as_real(item, name) for item in value])
            else:
                array = np.asarray(value)
                if array.dtype == object and _is_numeric_table(value):
                    array = value.to_numpy(dtype=np.float64, na_value=math.nan)
                if array.dtype.kind in "mM":
                    raise TypeError(
                        "it holds times; count them in a unit, as (t - t[0]) / numpy.timedelta64(1, 'D')"
                    )
                if array.dtype.kind not in "fiub":
                    raise TypeError(f"its entries have type {array.dtype}")
                value = torch.from_numpy(
                    array.astype(np.float32 if array.dtype == np.float32 else np.float64)
                )
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a tensor, an array or a list of real numbers: {error}") from None
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    return value if value.dtype in (torch.float32, torch.float64) else value.to(precise_dtype(value.device))


def _is_numeric_table(value: Any) -> bool:
    """Whether it is a pandas table of numbers. NumPy makes objects of one with mixed or nullable columns."""
    kinds = value.dtypes if hasattr(value, "columns") else [getattr(value, "dtype", None)]
    return hasattr(value, "iloc") and all(getattr(kind, "kind", "O") in "fiub" for kind in kinds)


def _holds_tensor(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(
        isinstance(item, Tensor) or _holds_tensor(item) for item in value
    )


def as_constant(value: Any, name: str, remedy: str = _USE_PARAMS) -> Tensor:
    """`as_real` for a value that no gradient can reach. One that autograd is following is refused."""
    tensor = as_real(value, name)
    if tensor.requires_grad and torch.is_grad_enabled():
        raise ValueError(
            f"{name} requires a gradient, which would be lost, since only its value is kept. "
            f"Detach it if that is what you mean. {remedy}"
        )
    return tensor.detach()


def as_points(value: Any, name: str = "x", dim: int | None = None, *, validate: bool = True) -> Tensor:
    """Points as an `(n, d)` tensor. `validate=False` skips the check for NaN, which needs the host."""
    points = as_real(value, name)
    if points.dim() == 1 and (dim in (None, 1) or points.shape[0] == 0):
        points = points.reshape(points.shape[0], dim or 1)
    if points.dim() != 2 or points.shape[1] == 0 or dim not in (None, points.shape[1]):
        wanted = f"(n, {dim}), for dimension {dim}" if dim else "(n, d)"
        raise ValueError(f"{name} must have shape {wanted}; got {tuple(points.shape)}")
    if validate:
        require_finite(points, name)
    return points


def require_finite(values: Tensor, name: str) -> None:
    """Refuse NaN and infinity, wherever the values can be read."""
    if not readable(values) or math.isfinite(values.detach().sum()):
        return
    bad = (~torch.isfinite(values)).nonzero()
    if len(bad):
        raise ValueError(
            f"{name} must be finite, but holds NaN or infinity at index {tuple(bad[0].tolist())}"
        )


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def as_shape(value: Any, name: str = "sample_shape") -> list[int]:
    """A sequence of sizes, or one size."""
    return [as_count(size, name, 0) for size in (value if isinstance(value, Sequence) else (value,))]


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Tensor):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if isinstance(value, Tensor):
        value = as_constant(value, name)
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)
