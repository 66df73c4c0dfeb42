"""Turning input into tensors, and rules on precision and memory that every layer shares."""

import contextlib
import contextvars
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchrf.errors import MemoryLimitError, warn_accuracy

MEMORY_LIMIT = 4 * 2**30
WITHOUT_FLOAT64 = ("mps",)

_HOST_CHECKS = contextvars.ContextVar("host_checks", default=True)

_USE_PARAMS = (
    "To differentiate in a kernel's parameter, pass the tensor through params=, "
    'as in field.path(z, params={"lengthscale": t})'
)

T = TypeVar("T")
P = ParamSpec("P")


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
    tensors: list[tuple[Tensor, int]] = []
    masks: list[Tensor] = []
    for name, value, axis in columns:
        tensor, mask = as_masked(value, name)
        if not -tensor.dim() <= axis < tensor.dim() or (masks and tensor.shape[axis] != len(masks[0])):
            raise ValueError(
                f"{name} must match the length of {columns[0][0]}; got shape {tuple(tensor.shape)}"
            )
        tensors.append((tensor, axis))
        masks.append(mask.movedim(axis, 0).unsqueeze(-1).flatten(1).cpu())
    missing = torch.stack([mask.any(1) for mask in masks]).any(0)
    wholly = torch.stack([mask.all(1) for mask in masks[1:]] + [masks[0].any(1)]).any(0)
    if partly := int((missing & ~wholly).sum()):
        warn_accuracy(
            f"{partly} rows are masked in only some data sets or components. These share their points, so the "
            "rows are dropped from all of them. To use every value, give each data set or component separately"
        )
    kept = (~missing).nonzero()[:, 0]
    return [tensor.index_select(axis, kept.to(tensor.device)) for tensor, axis in tensors]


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


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """As in torch, whose own version imports SymPy at its first call, which takes longer than most draws."""
    result = [1] * max([0] + [len(shape) for shape in shapes])
    for shape in shapes:
        for axis, size in enumerate(shape, len(result) - len(shape)):
            if result[axis] == 1:
                result[axis] = size
            elif size != 1 and size != result[axis]:
                raise RuntimeError(f"the shapes {[tuple(shape) for shape in shapes]} do not broadcast")
    return torch.Size(result)


def precise_dtype(device: torch.device | str) -> torch.dtype:
    """The widest float that the device has."""
    return torch.float32 if torch.device(device).type in WITHOUT_FLOAT64 else torch.float64


def eager() -> bool:
    """False under a compiler, a tracer or a `torch.func` transform, where caches and branches on data fail."""
    return not (
        torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    )


def readable(tensor: Tensor) -> bool:
    """Whether Python may branch on this tensor's values."""
    return (
        eager()
        and _HOST_CHECKS.get()
        and not tensor.is_meta
        and not isinstance(tensor, torch._subclasses.FakeTensor)
    )


def version_of(tensor: Tensor) -> int:
    """A count that rises whenever the tensor is changed in place. Inference tensors keep none."""
    return 0 if tensor.is_inference() else tensor._version


@contextlib.contextmanager
def _checks_switched(enabled: bool) -> Iterator[None]:
    token = _HOST_CHECKS.set(enabled)
    try:
        yield
    finally:
        _HOST_CHECKS.reset(token)


def host_checks(enabled: bool) -> contextlib.AbstractContextManager[None]:
    """A block in which nothing is `readable` unless enabled: how `validate=False` reaches the layers below."""
    return contextlib.nullcontext() if enabled or not eager() else _checks_switched(False)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function with autocast off, so that its matrix products keep their dtype."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        for device_type in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device_type):
                with torch.autocast(device_type, enabled=False):
                    return wrapped(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapped


def chunks(count: int, width: int, device: torch.device) -> Iterator[slice]:
    """Slices of `range(count)` whose rows of `width` numbers fit a CPU's cache, or keep a GPU busy.

    There is always one slice, so that an empty input gives an empty result of the right shape.
    """
    step = max(1, (2**19 if device.type == "cpu" else 2**25) // max(width, 1))
    for start in range(0, max(count, 1), step):
        yield slice(start, min(start + step, count))


def require_memory(size: float, limit: float, what: str, remedy: str) -> None:
    """Refuse work of `size` bytes that is past the limit."""
    if size > limit:
        raise MemoryLimitError(
            f"{what} needs about {size / 2**30:.3g} GiB of memory, past the limit of {limit / 2**30:.3g} GiB; "
            f"{remedy}, or raise memory_limit"
        )
