"""Reading the archive that `torch.save` writes, where it holds a tree of plain data and tensors.

`torch.load(weights_only=True)` runs no code, but it grows a storage to fit a view, calls `bytearray` with any size,
and hashes keys of any depth. This reader takes less: memory and time stay in proportion to the file.
"""

import io
import math
import pickle
import pickletools
import sys
import zipfile
from typing import Any, BinaryIO

import torch
from torch import Tensor

from torchrf.io.limits import FREE_EXPANSION, MAX_COMPRESSION, MAX_DEPTH

_FOREIGN = "it was not written by torchrf.save, or is damaged; if torch.save wrote it, use torch.load"
_DAMAGED = "it is truncated or damaged, or was not written by torchrf.save"
_STORAGES = {
    "BoolStorage": torch.bool,
    "ByteStorage": torch.uint8,
    "CharStorage": torch.int8,
    "ShortStorage": torch.int16,
    "IntStorage": torch.int32,
    "LongStorage": torch.int64,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "FloatStorage": torch.float32,
    "DoubleStorage": torch.float64,
    "ComplexFloatStorage": torch.complex64,
    "ComplexDoubleStorage": torch.complex128,
}
# The instructions of pickle's protocol 2 that a record needs, by what they do to the stack.
_ATOMS = {"NONE", "NEWTRUE", "NEWFALSE", "BININT", "BININT1", "BININT2", "LONG1", "LONG4", "BINFLOAT"}
_ATOMS |= {"BINUNICODE", "GLOBAL"}
_MAKERS = {
    "EMPTY_LIST",
    "EMPTY_DICT",
    "EMPTY_TUPLE",
    "TUPLE",
    "TUPLE1",
    "TUPLE2",
    "TUPLE3",
    "REDUCE",
    "BINPERSID",
}
_FILLERS = {"APPEND", "APPENDS", "SETITEM", "SETITEMS"}
_BLOCK = 2**24


class _Refusal(ValueError):
    """An error whose message is meant for the user."""


def read(stream: BinaryIO) -> Any:
    """What `torch.save` wrote, with its tensors on the CPU. The archive's checksums are checked."""
    start = stream.tell()
    stream.seek(0, io.SEEK_END)
    size = stream.tell() - start
    stream.seek(start)
    try:
        archive = zipfile.ZipFile(stream)
    except Exception:
        raise ValueError(_DAMAGED) from None
    with archive, torch.inference_mode(False), torch.device("cpu"):
        if sum(entry.file_size for entry in archive.infolist()) > MAX_COMPRESSION * size + 2**20:
            raise ValueError("it unpacks to far more than its size")
        try:
            return _Unpickler(archive, size).load()
        except _Refusal as error:
            raise ValueError(str(error)) from None
        except zipfile.BadZipFile:
            raise ValueError(_DAMAGED) from None
        except MemoryError:
            raise
        except Exception:
            raise ValueError(_FOREIGN) from None


def _require_tree(program: bytes) -> None:
    """Refuse a pickle that shares containers or nests them too deep, by running it on their heights alone."""
    heights: list[int] = []
    marks: list[int] = []
    atoms: set[Any] = set()
    for operation, argument, _ in pickletools.genops(program):
        name = operation.name
        if name in _ATOMS:
            heights.append(0)
        elif name in ("BINPUT", "LONG_BINPUT"):
            # The unpickler allocates a table up to this index.
            if not isinstance(argument, int) or argument > len(program):
                raise _Refusal(_DAMAGED)
            (atoms.discard if heights[-1] else atoms.add)(argument)
        elif name in ("BINGET", "LONG_BINGET"):
            if argument not in atoms:
                raise _Refusal(f"it holds a cycle or a shared node; {_FOREIGN}")
            heights.append(0)
        elif name == "MARK":
            marks.append(len(heights))
        elif name in _MAKERS or name in _FILLERS:
            marked = pickletools.markobject in operation.stack_before
            first = marks.pop() if marked else len(heights) - len(operation.stack_before) + (name in _FILLERS)
            height = 1 + max(heights[first:], default=0)
            del heights[first:]
            heights.append(max(height, heights.pop()) if name in _FILLERS else height)
            # A node takes up to three levels of containers.
            if height > 3 * MAX_DEPTH + 10:
                raise _Refusal(f"it is nested over {MAX_DEPTH} deep")
        elif name not in ("PROTO", "STOP"):
            raise _Refusal(_FOREIGN)


class _Unpickler(pickle.Unpickler):
    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self.archive, self.folder = archive, archive.namelist()[0].partition("/")[0]
        self.storages: dict[str, Tensor] = {}
        self.room = FREE_EXPANSION + MAX_COMPRESSION * size
        if not any(entry.CRC for entry in archive.infolist()):
            # torch can be told to write no checksums.
            for entry in archive.infolist():
                del entry.CRC
        order = f"{self.folder}/byteorder"
        if order in archive.namelist() and archive.read(order) != sys.byteorder.encode():
            raise _Refusal("it was written on a machine of the other byte order")
        program = archive.read(f"{self.folder}/data.pkl")
        _require_tree(program)
        super().__init__(io.BytesIO(program))

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name in _STORAGES:
            return _STORAGES[name]
        if module == "torch" and isinstance(vars(torch).get(name), torch.dtype):
            return vars(torch)[name]
        known = {
            "collections.OrderedDict": lambda: {},
            "torch.Size": _counts,
            "torch.storage.UntypedStorage": torch.uint8,
            "torch.serialization._get_layout": lambda layout: layout,
            "torch._utils._rebuild_tensor_v2": self._typed_view,
            "torch._utils._rebuild_tensor_v3": self._untyped_view,
            "torch._utils._rebuild_sparse_tensor": _sparse,
        }
        return known[f"{module}.{name}"]

    def persistent_load(self, key: Any) -> Tensor:
        _, dtype, name, _, count = key
        if name not in self.storages:
            entry = self.archive.getinfo(f"{self.folder}/data/{name}")
            data = torch.empty(entry.file_size, dtype=torch.uint8)
            with self.archive.open(entry) as source:
                for start in range(0, entry.file_size, _BLOCK):
                    data.numpy().data[start : start + _BLOCK] = source.read(_BLOCK)
            self.storages[name] = data
        if len(self.storages[name]) != _counts((count,))[0] * dtype.itemsize:
            raise _Refusal(_DAMAGED)
        return torch.empty(0, dtype=dtype).set_(self.storages[name].untyped_storage())

    def _typed_view(
        self, data: Tensor, offset: int, shape: Any, strides: Any, _: Any, __: Any, flags: Any = None
    ) -> Tensor:
        return self._untyped_view(data, offset, shape, strides, None, None, data.dtype, flags)

    def _untyped_view(
        self,
        data: Tensor,
        offset: int,
        shape: Any,
        strides: Any,
        _: Any,
        __: Any,
        dtype: Any,
        flags: Any = None,
    ) -> Tensor:
        storage = data.untyped_storage()
        _counts((offset,))
        last = offset + sum((n - 1) * step for n, step in zip(_counts(shape), _counts(strides), strict=True))
        if all(shape) and (last + 1) * dtype.itemsize > storage.nbytes():
            raise _Refusal("it holds a tensor that reaches past its storage")
        self.room -= max(0, math.prod(max(n, 1) for n in shape) * dtype.itemsize - storage.nbytes())
        if self.room < 0:
            raise _Refusal("it holds a tensor that is far larger than its storage")
        tensor = torch.empty(0, dtype=dtype).set_(storage, offset if all(shape) else 0, shape, strides)
        flags = flags or {}
        tensor = tensor.conj() if flags.get("conj") else tensor
        return tensor._neg_view() if flags.get("neg") else tensor


def _counts(values: Any) -> tuple[int, ...]:
    if (
        type(values) is not tuple
        or len(values) > 64
        or not all(type(n) is int and 0 <= n < 2**63 for n in values)
    ):
        raise _Refusal(_DAMAGED)
    return values


def _sparse(layout: str, parts: tuple) -> Tensor:
    if layout == "torch.sparse_coo":
        indices, values, shape, coalesced = parts
        return torch.sparse_coo_tensor(indices, values, shape, is_coalesced=coalesced, check_invariants=True)
    return torch.sparse_compressed_tensor(
        *parts, layout=vars(torch)[layout.removeprefix("torch.")], check_invariants=True
    )
