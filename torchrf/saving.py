"""Fields, paths and posteriors in files that hold no code."""

import os
from collections.abc import Mapping
from typing import Any, BinaryIO

import torch

from torchrf import io
from torchrf.domains import Region
from torchrf.field import Path

__all__ = ["load", "save"]

File = str | os.PathLike[str] | BinaryIO


def save(obj: Any, file: File, *, external: Mapping[str, Any] | None = None) -> None:
    """Write a field, a path, a posterior or a kernel, or a list or dict of them, for `load`.

    The file appears whole or not at all, and `torch.load(file, weights_only=True)` can read it.

    Args:
        obj: Built from torchrf's and GPyTorch's classes, torch's layers and distributions, and plain data.
        file: A path, or a binary stream.
        external: Your own functions and classes that `obj` holds, by names of your choice. Only the names are
            written, and `load` needs the same mapping.

    Raises:
        TypeError: If `obj` holds other code. The message says where.

    Examples:
        >>> import io, torch, torchrf as rf
        >>> f = rf.RandomField(rf.MaternKernel(lengthscale=0.2), rf.Box(0, 1)).sample((3,))
        >>> stream = io.BytesIO()
        >>> rf.save(f, stream)
        >>> g = rf.load(io.BytesIO(stream.getvalue()))
        >>> torch.equal(g([0.1, 0.7]), f([0.1, 0.7]))
        True
    """
    _require_file(file, "write")
    external, substitutes = _checked_external(external), {}
    for path in obj.values() if isinstance(obj, dict) else obj if isinstance(obj, list | tuple) else [obj]:
        # A path needs its region's predicate only to warn outside it.
        domain = path.domain if isinstance(path, Path) else None
        if isinstance(domain, Region) and not any(domain.inside is code for code in external.values()):
            substitutes[id(domain)] = domain.box
    record = io.encode(obj, external, substitutes)
    if isinstance(file, str | os.PathLike):
        with io.atomic_write(file) as stream:
            torch.save(record, stream)
    else:
        torch.save(record, file)


def load(
    file: File, *, device: torch.device | str | None = None, external: Mapping[str, Any] | None = None
) -> Any:
    """Read what `save` wrote. A field comes with its plan, so coefficients mean the same paths as before.

    Args:
        file: A path, or a binary stream.
        device: Where everything goes. Default: where it was.
        external: What was given to `save`.

    Raises:
        ValueError: If the file is truncated, damaged, of a newer version, or not torchrf's, or if it asks for
            anything that is not registered.

    Examples:
        >>> import io, torchrf as rf
        >>> stream = io.BytesIO()
        >>> rf.save({"kernel": rf.MaternKernel(nu=1.3)}, stream)
        >>> rf.load(io.BytesIO(stream.getvalue()), device="cpu")["kernel"].nu
        1.3
    """
    _require_file(file, "read")
    external, target = _checked_external(external), None if device is None else torch.device(device)
    try:
        if isinstance(file, str | os.PathLike):
            with open(file, "rb") as stream:
                return io.decode(io.read(stream), external, target)
        return io.decode(io.read(file), external, target)
    except ValueError as error:
        name = file if isinstance(file, str | os.PathLike) else "the stream"
        raise ValueError(f"cannot load {name}: {error}") from None


def _require_file(file: Any, method: str) -> None:
    if not isinstance(file, str | os.PathLike) and not hasattr(file, method):
        raise TypeError(f"file must be a path or a binary stream, got {type(file).__name__}")


def _checked_external(external: Any) -> Mapping[str, Any]:
    if external is None:
        return {}
    if not isinstance(external, Mapping) or not all(isinstance(name, str) for name in external):
        raise TypeError(f"external must map names to functions or classes, got {external!r}")
    return external
