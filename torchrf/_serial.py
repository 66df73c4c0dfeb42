"""Objects as plain data that `torch.load(weights_only=True)` reads, and back.

None, booleans, numbers and strings stand for themselves. All else is a node `{"kind": ..., "value": ...}`. A node
that may be shared has an `"id"`, and where it comes again there is `{"kind": "again", "value": id}`. An object
is its class's name and its attributes, so a later release can rewrite the nodes of an older file.
"""

import collections
import io
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor, nn

from torchrf._savable import FUNCTIONS, attributes, blank, class_name, find_class
from torchrf._tensors import precise_dtype

FORMAT = "torchrf"
VERSION = 1

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES: dict[str, Callable] = {"tuple": tuple, "set": set, "frozenset": frozenset, "Size": torch.Size}
_MAPPINGS: dict[str, Callable] = {"dict": dict, "OrderedDict": collections.OrderedDict}
_SPANS: dict[str, Callable] = {"slice": slice, "range": range}


class NotSavableError(TypeError):
    """An object holds code, which a file may not."""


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


def decode(record: Any, external: Mapping[str, Any] | None = None, device: torch.device | None = None) -> Any:
    """The object that `encode` recorded, on `device` if one is given."""
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise ValueError("it was not written by torchrf.save; read it with torch.load")
    version = record.get("version")
    if not isinstance(version, int) or not 1 <= version <= VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version {VERSION}; "
            "upgrade to a newer torchrf"
        )
    try:
        with torch.inference_mode(False):
            return _Decoder(external or {}, device).visit(record["root"])
    except (AttributeError, IndexError, KeyError, TypeError) as error:
        raise ValueError(f"its content is damaged ({error!r})") from None


def read(stream: BinaryIO) -> Any:
    """What `torch.save` wrote, after checking the archive's checksums. No code runs."""
    start = stream.tell()
    try:
        with zipfile.ZipFile(stream) as archive:
            # torch can be told to write no checksums.
            damaged = any(entry.CRC for entry in archive.infolist()) and archive.testzip() is not None
    except Exception:
        damaged = True
    if damaged:
        raise ValueError("it is truncated or damaged, or was not written by torchrf.save")
    stream.seek(start)
    try:
        with torch.inference_mode(False):
            return torch.load(stream, map_location="cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception:
        raise ValueError("it was not written by torchrf.save, or is damaged") from None


def pack(item: Any, external: Mapping[str, Any] | None = None) -> Tensor:
    """An object as one tensor of bytes, which passes wherever the entries of a state dict are handled alike."""
    stream = io.BytesIO()
    torch.save(encode(item, external), stream)
    return torch.frombuffer(stream.getbuffer(), dtype=torch.uint8).clone()


def unpack(
    packed: Tensor, external: Mapping[str, Any] | None = None, device: torch.device | None = None
) -> Any:
    """The inverse of `pack`."""
    return decode(read(io.BytesIO(packed.to("cpu", torch.uint8).numpy().tobytes())), external, device)


class _Encoder:
    def __init__(self, external: Mapping[str, Any], substitutes: Mapping[int, Any]) -> None:
        self.external = {id(value): name for name, value in external.items()}
        self.substitutes = substitutes
        # Each item is held, so that no other takes its id.
        self.seen: dict[int, tuple[int, Any]] = {}

    def visit(self, item: Any, where: str) -> Any:
        item = self.substitutes.get(id(item), item)
        if isinstance(item, np.generic):
            item = item.item()
        if type(item) in _PLAIN:
            return item
        if id(item) in self.external:
            return {"kind": "external", "value": self.external[id(item)]}
        if id(item) in self.seen:
            return {"kind": "again", "value": self.seen[id(item)][0]}
        return self._value(item, where) or self._shared(item, where)

    def _items(self, items: Any, where: str) -> list[Any]:
        return [self.visit(item, f"{where}[{position}]") for position, item in enumerate(items)]

    def _value(self, item: Any, where: str) -> dict[str, Any] | None:
        """The node of something whose identity does not matter."""
        kind = type(item).__name__
        if _SEQUENCES.get(kind) is type(item):
            ordered = sorted(item, key=repr) if isinstance(item, set | frozenset) else item
            return {"kind": kind, "value": self._items(ordered, where)}
        if _SPANS.get(kind) is type(item):
            return {"kind": kind, "value": self._items((item.start, item.stop, item.step), where)}
        if isinstance(item, torch.dtype | torch.device):
            return {"kind": kind, "value": str(item).removeprefix("torch.")}
        if isinstance(item, tuple) and hasattr(item, "_asdict"):
            name = self._class(type(item), item, where)
            return {"kind": "namedtuple", "class": name, "value": self._named(item._asdict(), where)}
        if isinstance(item, type):
            return {"kind": "class", "class": self._class(item, item, where), "value": None}
        if callable(item):
            for name, function in FUNCTIONS.items():
                if item is function:
                    return {"kind": "function", "value": name}
        return None

    def _shared(self, item: Any, where: str) -> dict[str, Any]:
        node: dict[str, Any] = {"id": len(self.seen), "kind": type(item).__name__}
        self.seen[id(item)] = node["id"], item
        if isinstance(item, Tensor):
            node.update(kind="Tensor", value=_compact(item), device=str(item.device))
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
        elif _MAPPINGS.get(node["kind"]) is type(item):
            inside = where.removesuffix("._modules").removesuffix("._parameters").removesuffix("._buffers")
            node["value"] = [
                [self.visit(key, where), self.visit(value, f"{inside}.{key}")] for key, value in item.items()
            ]
        else:
            node["class"] = self._class(type(item), item, where)
            node.update(kind="object", value=self._named(attributes(item), where))
        return node

    def _named(self, state: Mapping[str, Any], where: str) -> dict[str, Any]:
        return {key: self.visit(value, f"{where}.{key}") for key, value in state.items()}

    def _class(self, kind: type, item: Any, where: str) -> str:
        name = f"external {self.external[id(kind)]}" if id(kind) in self.external else class_name(kind)
        if name is None:
            what = getattr(item, "__qualname__", f"a {kind.__module__}.{kind.__qualname__}")
            raise NotSavableError(
                f"cannot save {where}, which is {what}: a file holds no code. Pass the function, or the "
                "object's class, to both save and load as external={'name': it}, or save a state_dict"
            )
        return name


def _compact(tensor: Tensor) -> Tensor:
    """`torch.save` writes the whole storage of a view, so a small view of a large tensor is copied."""
    tensor = tensor.detach()
    is_part = tensor.layout == torch.strided and tensor.untyped_storage().nbytes() > tensor.nbytes
    return (tensor.clone() if is_part else tensor).cpu()


class _Decoder:
    def __init__(self, external: Mapping[str, Any], device: torch.device | None) -> None:
        self.external, self.device = external, device
        self.seen: dict[int, Any] = {}

    def visit(self, node: Any) -> Any:
        if type(node) in _PLAIN:
            return node
        kind, value = node["kind"], node["value"]
        if kind in _SEQUENCES:
            return _SEQUENCES[kind]([self.visit(item) for item in value])
        if kind in _SPANS:
            return _SPANS[kind](*[self.visit(item) for item in value])
        match kind:
            case "again":
                return self.seen[value]
            case "external":
                return self._external(value)
            case "function":
                return FUNCTIONS[value]
            case "class":
                return self._class(node)
            case "device":
                return self._device(value)
            case "dtype" if isinstance(vars(torch)[value], torch.dtype):
                return vars(torch)[value]
            case "namedtuple":
                found: Any = self._class(node)
                return found._make(self.visit(value[field]) for field in found._fields)
        return self._shared(node, kind, value)

    def _shared(self, node: dict[str, Any], kind: str, value: Any) -> Any:
        # A container is known before it is filled, as its content may refer back to it.
        item = self.seen[node["id"]] = self._begin(node, kind, value)
        if kind == "list":
            item.extend(self.visit(entry) for entry in value)
        elif kind in _MAPPINGS:
            item.update((self.visit(key), self.visit(entry)) for key, entry in value)
        elif kind == "object":
            vars(item).update({key: self.visit(entry) for key, entry in value.items()})
        return item

    def _begin(self, node: dict[str, Any], kind: str, value: Any) -> Any:
        match kind:
            case "Tensor" | "Parameter":
                device = self._device(node["device"])
                tensor = value.to(device, precise_dtype(device) if value.dtype == torch.float64 else None)
                return tensor if kind == "Tensor" else nn.Parameter(tensor, node["requires_grad"])
            case "ndarray":
                return value.numpy()
            case "object array":
                return np.array(self.visit(value), dtype=object)
            case "Generator":
                return torch.Generator(node["device"]).set_state(value)
            case "list":
                return []
            case "object":
                return blank(self._class(node))
        return _MAPPINGS[kind]()

    def _device(self, name: str) -> torch.device:
        if self.device is not None:
            return self.device
        device = torch.device(name)
        if device.type not in ("cpu", "meta") and not torch.get_device_module(device).is_available():
            raise ValueError(f"it was saved on {device}, which is not available here; pass device='cpu'")
        return device

    def _class(self, node: dict[str, Any]) -> type:
        name = node["class"]
        return (
            self._external(name.removeprefix("external "))
            if name.startswith("external ")
            else find_class(name)
        )

    def _external(self, name: str) -> Any:
        if name not in self.external:
            raise ValueError(f"it was saved with external={{{name!r}: ...}}; give load the same")
        return self.external[name]
