"""Objects as a tree of plain data."""

import collections
import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchrf.io.foreign import function_name
from torchrf.io.limits import FORMAT, FREE_EXPANSION, MAX_DEPTH, MAX_RANGE, VERSION
from torchrf.io.objects import NotSavableError, stored_name, take_apart

PLAIN = (type(None), bool, int, float, str)
SEQUENCES: dict[str, Callable] = {"tuple": tuple, "set": set, "frozenset": frozenset, "Size": torch.Size}
MAPPINGS: dict[str, Callable] = {"dict": dict, "OrderedDict": collections.OrderedDict}
SPANS: dict[str, Callable] = {"slice": slice, "range": range}


def encode(
    item: Any, external: Mapping[str, Any] | None = None, substitutes: Mapping[int, Any] | None = None
) -> dict[str, Any]:
    """A versioned record of an object.

    Args:
        item: What to record.
        external: Objects and classes that are recorded by name only, and must be given to `decode`.
        substitutes: What to record in place of some objects, by their `id`.
    """
    with torch.no_grad():
        root = _Encoder(external or {}, substitutes or {}).visit(item, type(item).__name__)
    return {"format": FORMAT, "version": VERSION, "torch": str(torch.__version__), "root": root}


def pack(item: Any, external: Mapping[str, Any] | None = None) -> Tensor:
    """An object as one tensor of bytes, which passes wherever the entries of a state dict are handled alike."""
    stream = io.BytesIO()
    torch.save(encode(item, external), stream)
    return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8).clone()


class _Encoder:
    def __init__(self, external: Mapping[str, Any], substitutes: Mapping[int, Any]) -> None:
        self.external = {id(value): name for name, value in external.items()}
        self.substitutes = substitutes
        # Each item is held, so that no other takes its id.
        self.seen: dict[int, tuple[int, Any]] = {}
        self.unfinished: set[int] = set()
        self.expansion = 0

    def visit(self, item: Any, where: str) -> Any:
        item = self.substitutes.get(id(item), item)
        if isinstance(item, np.generic):
            item = item.item()
        if type(item) in PLAIN:
            return item
        if id(item) in self.external:
            return {"kind": "external", "value": self.external[id(item)]}
        if id(item) in self.unfinished:
            raise NotSavableError(f"cannot save {where}, which holds itself")
        if id(item) in self.seen:
            return {"kind": "again", "value": self.seen[id(item)][0]}
        if len(self.unfinished) >= MAX_DEPTH:
            raise NotSavableError(f"cannot save {where[:80]}..., which is nested over {MAX_DEPTH} deep")
        self.unfinished.add(id(item))
        node = self._value(item, where) or self._shared(item, where)
        self.unfinished.remove(id(item))
        return node

    def _items(self, items: Any, where: str) -> list[Any]:
        return [self.visit(item, f"{where}[{position}]") for position, item in enumerate(items)]

    def _value(self, item: Any, where: str) -> dict[str, Any] | None:
        """The node of something whose identity does not matter."""
        kind = type(item).__name__
        if SEQUENCES.get(kind) is type(item):
            ordered = sorted(item, key=repr) if isinstance(item, set | frozenset) else item
            return {"kind": kind, "value": self._items(ordered, where)}
        if isinstance(item, range) and item[MAX_RANGE:]:
            raise NotSavableError(
                f"cannot save {where}, a range of over {MAX_RANGE:,} numbers; save its ends"
            )
        if SPANS.get(kind) is type(item):
            return {"kind": kind, "value": self._items((item.start, item.stop, item.step), where)}
        if isinstance(item, torch.dtype | torch.device):
            return {"kind": kind, "value": str(item).removeprefix("torch.")}
        if isinstance(item, type):
            return {"kind": "class", "class": self._class(item, item, where), "value": None}
        if callable(item) and (name := function_name(item)):
            return {"kind": "function", "value": name}
        return None

    def _shared(self, item: Any, where: str) -> dict[str, Any]:
        node: dict[str, Any] = {"id": len(self.seen), "kind": type(item).__name__}
        self.seen[id(item)] = node["id"], item
        if isinstance(item, Tensor):
            node.update(kind="Tensor", value=self._compact(item), device=str(item.device))
            if isinstance(item, nn.Parameter):
                node.update(kind="Parameter", requires_grad=item.requires_grad)
        elif type(item) is np.ndarray and item.dtype.kind in "biufc":
            node["value"] = torch.from_numpy(item.copy())
        elif type(item) is np.ndarray and item.dtype.kind in "OU":
            node.update(kind="object array", value=self.visit(item.tolist(), where))
        elif type(item) is torch.Generator:
            node.update(value=item.get_state(), device=str(item.device))
        elif type(item) is list:
            node["value"] = self._items(item, where)
        elif MAPPINGS.get(node["kind"]) is type(item):
            node["value"] = [
                [self.visit(key, where), self.visit(value, f"{where}.{key}")] for key, value in item.items()
            ]
        else:
            node.update(self._object(item, where))
        return node

    def _object(self, item: Any, where: str) -> dict[str, Any]:
        name = self._class(type(item), item, where)
        try:
            contents = take_apart(item)
        except ValueError as error:
            raise TypeError(f"cannot save {where}: {error}") from None
        others = contents.others.items()
        groups = {
            "value": {key: self.visit(value, f"{where}.{key}") for key, value in contents.fields.items()},
            "module": {key: self.visit(value, where) for key, value in contents.module.items()},
            "attributes": {
                key: self.visit(value, f"{where}.{key}") for key, value in others if key[0] != "_"
            },
            "internal": {
                key[1:]: self.visit(value, f"{where}.{key}") for key, value in others if key[0] == "_"
            },
        }
        kept = {key: group for key, group in groups.items() if group or key == "value"}
        return {"kind": "object", "class": name, **kept}

    def _class(self, kind: type, item: Any, where: str) -> str:
        name = f"external {self.external[id(kind)]}" if id(kind) in self.external else stored_name(kind)
        if name is None:
            what = getattr(item, "__qualname__", f"a {kind.__module__}.{kind.__qualname__}")
            raise NotSavableError(
                f"cannot save {where}, which is {what}: a file holds no code. Pass the function, or the "
                "object's class, to both save and load as external={'name': it}, or save a state_dict"
            )
        return name

    def _compact(self, tensor: Tensor) -> Tensor:
        """`torch.save` writes the whole storage of a view, so a small view of a large tensor is copied.

        So is an expanded one, once there is more of that than a reader allows.
        """
        tensor = tensor.detach()
        if tensor.layout != torch.strided:
            return tensor.cpu()
        excess = tensor.nbytes - tensor.untyped_storage().nbytes()
        if excess < 0 or self.expansion + excess > FREE_EXPANSION // 2:
            return tensor.clone().cpu()
        self.expansion += excess
        return tensor.cpu()
