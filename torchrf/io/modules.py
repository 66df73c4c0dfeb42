"""What a torch module means, apart from how torch and GPyTorch hold it."""

from typing import Any

import gpytorch
from torch import Tensor, nn

from torchrf.io.priors import Closure, savable_closures

# A stored table, the attribute that holds it, and what its entries are besides None.
_TABLES: dict[str, tuple[str, type]] = {
    "parameters": ("_parameters", Tensor),
    "buffers": ("_buffers", Tensor),
    "children": ("_modules", nn.Module),
    "constraints": ("_constraints", nn.Module),
    "priors": ("_priors", tuple),
}
_PARTS = {
    "training": "training",
    "non_persistent": "_non_persistent_buffers_set",
    **{name: attribute for name, (attribute, _) in _TABLES.items()},
}
# Hooks and the like, which differ between releases of torch. A loaded module gets its own.
_MACHINERY = set(vars(nn.Module())) - set(_PARTS.values())
_FORWARD_HOOKS = {name for name in _MACHINERY if name.startswith("_forward")}
# What our modules have from their foreign bases.
INHERITED = _FORWARD_HOOKS | (set(vars(gpytorch.kernels.Kernel())) - set(vars(nn.Module())))


def module_attributes(module: nn.Module) -> dict[str, Any]:
    """A module's attributes without torch's machinery. Forward hooks change the values, so they stay."""
    state = {
        key: value
        for key, value in vars(module).items()
        if key not in _MACHINERY or (value and key in _FORWARD_HOOKS)
    }
    if isinstance(module, gpytorch.Module):
        state["_priors"] = {
            name: (prior, *savable_closures(module, name, getter, setter))
            for name, (prior, getter, setter) in module._priors.items()
        }
    return state


def take_parts(attributes: dict[str, Any]) -> dict[str, Any]:
    """Remove the parameters, buffers, children, constraints and priors from a module's attributes."""
    parts = {name: attributes.pop(attribute) for name, attribute in _PARTS.items() if attribute in attributes}
    return {name: _respelled(value, "_", ".") for name, value in parts.items() if value or name == "training"}


def _respelled(table: Any, old: str, new: str) -> Any:
    """A member's leading underscore is stored as a dot, which torch allows in no name."""

    def respell(name: str) -> str:
        return new + name[1:] if name.startswith(old) else name

    if isinstance(table, dict):
        return type(table)((respell(name), entry) for name, entry in table.items())
    return set(map(respell, table)) if isinstance(table, set) else table


def is_reserved(name: str) -> bool:
    """Whether an attribute of this name would replace a part of torch's machinery."""
    return (
        name in _PARTS.values()
        or name in _MACHINERY - _FORWARD_HOOKS
        or (name.startswith("_") and hasattr(nn.Module, name))
    )


def fill_module(module: nn.Module, parts: dict[str, Any]) -> list[Closure]:
    """Set up a blank module with what `take_parts` gave. Returns the closures of its priors."""
    base: Any = gpytorch.Module if isinstance(module, gpytorch.Module) else nn.Module
    base.__init__(module)
    state = vars(module)
    for name, value in parts.items():
        if _PARTS.get(name) not in state or not _fits(name, value):
            raise ValueError(f"a module's {name!r} are damaged")
        state[_PARTS[name]] = _respelled(value, ".", "_")
    closures = [
        closure
        for _, getter, setter in parts.get("priors", {}).values()
        for closure in (getter, setter)
        if isinstance(closure, Closure)
    ]
    for closure in closures:
        closure.require_parameter(module)
    return closures


def has_member(module: Any, name: str) -> bool:
    """Whether torch holds this attribute among a module's parameters, buffers or children."""
    return isinstance(module, nn.Module) and any(
        name in table for table in (module._parameters, module._buffers, module._modules)
    )


def _fits(name: str, value: Any) -> bool:
    if name not in _TABLES:
        return isinstance(value, bool if name == "training" else set)
    return isinstance(value, dict) and all(
        isinstance(key, str) and (entry is None or isinstance(entry, _TABLES[name][1]))
        for key, entry in value.items()
    )
