"""From a tree of plain data back to objects. Nothing in the tree is trusted."""

import contextlib
import io
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions.transforms import Transform, _InverseTransform

from torchrf._core.devices import device_dtype, has_float64, move, precise_device
from torchrf.io import limits, migration, modules
from torchrf.io.archive import read
from torchrf.io.encoding import MAPPINGS, PLAIN, SEQUENCES, SPANS
from torchrf.io.foreign import FUNCTIONS, public_name
from torchrf.io.objects import Contents, build, find_class
from torchrf.io.priors import Closure
from torchrf.io.schema import find_schema, kind_of, leaves, schema_of


def decode(record: Any, external: Mapping[str, Any] | None = None, device: torch.device | None = None) -> Any:
    """The object that `encode` recorded, in this or an earlier version, on `device` if one is given."""
    if (
        not isinstance(record, dict)
        or not isinstance(record.get("format"), str)
        or record["format"] != limits.FORMAT
    ):
        raise ValueError("it was not written by torchrf.save; read it with torch.load")
    version = record.get("version")
    if not isinstance(version, int) or not 1 <= version <= limits.VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to version {limits.VERSION}; "
            "upgrade to a newer torchrf"
        )
    decoder = (_Version1Decoder if version == 1 else _Decoder)(external or {}, device)
    try:
        with torch.inference_mode(False):
            item = decoder.visit(record["root"])
    except (ValueError, MemoryError, torch.OutOfMemoryError):
        raise
    except RecursionError:
        raise ValueError("it is nested too deep") from None
    except Exception as error:
        raise ValueError(f"its content is damaged ({error!r})") from None
    if decoder.loose_closures:
        raise ValueError("it holds a prior's closure outside a prior")
    return item


def unpack(
    packed: Tensor, external: Mapping[str, Any] | None = None, device: torch.device | None = None
) -> Any:
    """The inverse of `pack`."""
    return decode(read(io.BytesIO(packed.to("cpu", torch.uint8).numpy().tobytes())), external, device)


class _Decoder:
    """Builds each value after its parts, so a cycle shows as a reference to something unfinished."""

    def __init__(self, external: Mapping[str, Any], device: torch.device | None) -> None:
        self.external, self.device = external, device
        # By id: the value, the visits of a walk over it, and its height.
        self.finished: dict[int, tuple[Any, int, int]] = {}
        self.owners: list[type | None] = []
        self.nodes = self.visits = self.depth = self.deepest = 0
        self.loose_closures: dict[int, Closure] = {}

    def visit(self, node: Any) -> Any:
        self.nodes += 1
        if type(node) in PLAIN:
            self.visits += 1
            return node
        if type(node) is not dict:
            raise ValueError(f"its content is damaged (a {type(node).__name__} in place of a node)")
        if node["kind"] == "again":
            if node["value"] not in self.finished:
                raise ValueError("it holds a cycle, or a reference to nothing")
            item, visits, height = self.finished[node["value"]]
            self._charge(visits, height)
            return item
        visits, deepest, self.deepest = self.visits, self.deepest, self.depth
        self._charge(1, 1)
        self.depth += 1
        item = self._value(node, node["kind"], node["value"])
        self.depth -= 1
        if "id" in node:
            if type(node["id"]) is not int or node["id"] in self.finished:
                raise ValueError("its content is damaged (an id is no number, or is used twice)")
            self.finished[node["id"]] = item, self.visits - visits, self.deepest - self.depth
        self.deepest = max(self.deepest, deepest)
        return item

    def _charge(self, visits: int, height: int) -> None:
        self.visits += visits
        self.deepest = max(self.deepest, self.depth + height)
        if self.deepest > limits.MAX_DEPTH:
            raise ValueError(f"it is nested over {limits.MAX_DEPTH} deep")
        if self.visits > limits.FREE_VISITS + self.nodes * min(self.nodes, limits.VISITS_PER_NODE):
            raise ValueError("it repeats shared parts too often for its size")

    def _items(self, value: Any) -> list[Any]:
        return [self.visit(item) for item in _expect(value, list)]

    def _named(self, value: Any) -> dict[str, Any]:
        return {_expect(key, str): self.visit(entry) for key, entry in _expect(value, dict).items()}

    def _value(self, node: dict[str, Any], kind: str, value: Any) -> Any:
        if kind in SEQUENCES:
            return SEQUENCES[kind](self._items(value))
        if kind in MAPPINGS:
            return MAPPINGS[kind]([self._items(pair) for pair in _expect(value, list)])
        if kind in SPANS:
            return self._span(SPANS[kind](*self._items(value)))
        match kind:
            case "list":
                return self._items(value)
            case "object" | "namedtuple":
                return self._object(node)
            case "Tensor":
                return self._tensor(node)
            case "Parameter":
                return nn.Parameter(self._tensor(node), _expect(node["requires_grad"], bool))
            case "ndarray":
                return _expect(value, Tensor).numpy()
            case "object array":
                return self._object_array(value)
            case "Generator":
                return torch.Generator(_expect(node["device"], str)).set_state(value)
            case "external":
                return self._external(value)
            case "function":
                return FUNCTIONS[value]
            case "class":
                return self._class(node["class"])
            case "device":
                return self._device(value)
            case "dtype":
                dtype = _expect(vars(torch)[value], torch.dtype)
                return device_dtype(dtype, self.device) if self.device and not self._is_plain(-2) else dtype
        raise ValueError(f"it holds a node of the unknown kind {kind!r}")

    def _span(self, span: range | slice) -> range | slice:
        if isinstance(span, range):
            if span[limits.MAX_RANGE :]:
                raise ValueError(f"it holds a range of over {limits.MAX_RANGE:,} numbers")
            self._charge(len(span), 0)
        return span

    def _tensor(self, node: dict[str, Any]) -> Tensor:
        value, device = _expect(node["value"], Tensor), self._device(node["device"])
        # As in `Module.to`, plans and bases stay on the host for a device without float64.
        return move(value, precise_device(device) if self.device and self._is_plain(-1) else device)

    def _is_plain(self, place: int) -> bool:
        """Whether that one of the enclosing objects is ours, and no module."""
        kind = self.owners[place] if len(self.owners) >= -place else nn.Module
        return kind is None or (schema_of(kind) is not None and not issubclass(kind, nn.Module))

    @contextlib.contextmanager
    def _inside(self, kind: type | None) -> Iterator[None]:
        self.owners.append(kind)
        yield
        self.owners.pop()

    def _object_array(self, value: Any) -> np.ndarray:
        repeats = self.visits - self.nodes
        entries = self.visit(value)
        # NumPy would spell out whatever is shared or expanded.
        if self.visits - self.nodes - repeats > limits.MAX_RANGE or "tensors" in map(
            kind_of, leaves(entries)
        ):
            raise ValueError("it holds an array of objects that is too large for its size")
        return np.array(entries, dtype=object)

    def _object(self, node: dict[str, Any]) -> Any:
        kind = self._class(node["class"])
        # In the order of writing, as a later group may refer to an earlier one.
        with self._inside(kind):
            groups = [self._named(node.get(key, {})) for key in ("value", "module", "attributes", "internal")]
        fields, module, public, internal = groups
        others = public | {f"_{name}": value for name, value in internal.items()}
        return self._build(kind, Contents(fields, module, others))

    def _build(self, kind: type, contents: Contents) -> Any:
        if self.device and not has_float64(self.device) and not issubclass(kind, nn.Module):
            # A plan's own domains go with it.
            domains = {key: item for key, item in contents.fields.items() if _is_domain(item)}
            contents.fields.update({key: domain.precise for key, domain in domains.items()})
        item, closures = build(kind, contents)
        if isinstance(item, Closure):
            self.loose_closures[id(item)] = item
        for closure in closures:
            self.loose_closures.pop(id(closure), None)
        return item

    def _device(self, name: str) -> torch.device:
        if self.device is not None:
            return self.device
        device = torch.device(_expect(name, str))
        if device.type not in ("cpu", "meta") and not torch.get_device_module(device).is_available():
            raise ValueError(f"it was saved on {device}, which is not available here; pass device='cpu'")
        return device

    def _class(self, name: str) -> type:
        if name.startswith("external "):
            return _expect(self._external(name.removeprefix("external ")), type)
        return find_class(name)

    def _external(self, name: str) -> Any:
        if name not in self.external:
            raise ValueError(f"it was saved with external={{{name!r}: ...}}; give load the same")
        return self.external[name]


class _Version1Decoder(_Decoder):
    """Version 1 has the same nodes, but an object is a `module:Class` with all its attributes."""

    def __init__(self, external: Mapping[str, Any], device: torch.device | None) -> None:
        super().__init__(external, device)
        # The one cycle that version 1 may hold is between a transform and its inverse. By the id of the outer one:
        self.awaiting_inverse: dict[int, Any] = {}

    def visit(self, node: Any) -> Any:
        item = super().visit(node)
        if type(node) is dict and node.get("id") in self.awaiting_inverse:
            inner = self.awaiting_inverse.pop(node["id"])
            if isinstance(inner, _InverseTransform):
                if isinstance(_expect(item, Transform), _InverseTransform):
                    raise ValueError("it holds a cycle of inverse transforms")
                inner._inv = item
        return item

    def _class(self, name: str) -> type:
        if name.startswith("external "):
            return super()._class(name)
        released = migration.released_classes().get(name)
        current = released.name if released else public_name(*name.partition(":")[::2])
        try:
            return find_class(current or "")
        except ValueError:
            raise ValueError(
                f"it names the class {name}, which torchrf does not load, or which is not installed"
            ) from None

    def _object(self, node: dict[str, Any]) -> Any:
        released, kind = migration.released_classes().get(node["class"]), None
        if released is None or released.name == migration.TRANSIENT:
            kind = self._class(node["class"])
            released = migration.released_as(kind)
        inverse = node["value"].get("_inv") if kind and issubclass(kind, Transform) else None
        if type(inverse) is dict and inverse["kind"] == "again" and inverse["value"] not in self.finished:
            inner = self._object({**node, "value": {**node["value"], "_inv": None}})
            self.awaiting_inverse[inverse["value"]] = inner
            return inner
        # A class that has since been split or merged was one of our plain ones.
        schema = None if released is None else find_schema(released.name)
        with self._inside(kind or (schema.kind if schema else None)):
            others = self._named(node["value"])
        fields: dict[str, Any] = {}
        if released is not None:
            outcome, fields, others = migration.migrate(released, others)
            if not isinstance(outcome, str):
                return outcome
            kind = kind or find_class(outcome)
        assert kind is not None
        module = modules.take_parts(others) if issubclass(kind, nn.Module) else {}
        return self._build(kind, Contents(fields, module, others))


def _is_domain(item: Any) -> bool:
    schema = schema_of(type(item))
    return schema is not None and schema.name.startswith("domain/")


def _expect(value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise ValueError(f"its content is damaged (a {type(value).__name__} in place of a {kind.__name__})")
    return value
