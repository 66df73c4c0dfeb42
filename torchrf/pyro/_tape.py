"""A function's tensor operations, recorded once and replayed without its Python.

The recorder sits below autograd and `vmap`, so it sees a batched function and its backward pass as one list of plain
operations. What does not depend on the input is computed once, a chain of views becomes one view, and what no wanted
output needs is dropped. Nothing is compiled.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten


class UnrecordableError(Exception):
    """The function's operations could differ at another input."""


class _Slot(int):
    """Stands for a tensor that depends on the input, which is slot 0."""


class _Step(NamedTuple):
    operation: Any
    args: tuple
    kwargs: dict[str, Any]
    results: list[_Slot]
    writes: bool


class _Mode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Or the first operation would spend a second on importing the compiler.
        return False


class SharedSolves(_Mode):
    """Solves a batch against one triangular matrix at once. Under `vmap`, torch copies the matrix for each member."""

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not aten.linalg_solve_triangular.default or args[0].dim() > 2 or args[1].dim() == 2:
            return func(*args, **kwargs)
        matrix, right = args
        if not kwargs.get("left", True):
            return func(matrix, right.flatten(0, -2), **kwargs).contiguous().view(right.shape)
        rows = right.transpose(-1, -2)
        return func(matrix, rows.flatten(0, -2).t(), **kwargs).t().reshape(rows.shape).transpose(-1, -2)


class Recording(_Mode):
    """The operations that depend on `x`, a contiguous tensor that owns its memory, while this is entered."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.steps: list[_Step] = []
        # Held so that no other tensor takes their `id`.
        self.tensors, self.slots = [x], {id(x): _Slot(0)}
        self.memory: list[int | None] = [_memory(x)]
        self.bases: dict[_Slot, _Slot] = {}
        self.constants: list[tuple[Tensor, int]] = []
        self.obstacle: str | None = None

    def __torch_dispatch__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not any(id(leaf) in self.slots for leaf in tree_leaves((args, kwargs))):
            return func(*args, **kwargs)
        given, keywords = tree_map_only(Tensor, self._stand_in, (args, kwargs))
        result = func(*args, **kwargs)
        found = tree_leaves(result)
        reshapes = torch.Tag.inplace_view in func.tags
        writes = func._schema.is_mutable and not reshapes
        if any(not isinstance(leaf, Tensor | None) for leaf in found) or func is aten.nonzero.default:
            self.obstacle = f"{func} reads a value"
        elif writes and not (isinstance(given[0], _Slot) and result is args[0]):
            self.obstacle = f"{func} writes into a constant, or not into its first argument"
        elif (func.is_view or reshapes) and all(_same_memory(leaf, args[0]) for leaf in found):
            for view in found:
                self._add_view(view, self.bases.get(given[0], given[0]), reshapes)
        else:
            slots = [self._new_slot(leaf) for leaf in found] if result is not None else []
            self.steps.append(_Step(func, given, keywords, slots, writes))
        return result

    def _stand_in(self, tensor: Tensor) -> Any:
        if id(tensor) not in self.slots:
            self.constants.append((tensor, tensor._version))
        return self.slots.get(id(tensor), tensor)

    def _new_slot(self, tensor: Any) -> _Slot:
        slot = _Slot(len(self.tensors))
        self.tensors.append(tensor)
        self.memory.append(None if tensor is None else _memory(tensor))
        if tensor is not None:
            self.slots[id(tensor)] = slot
        return slot

    def _add_view(self, view: Tensor, base: _Slot, in_place: bool) -> None:
        # A tensor that was reshaped in place no longer has its slot's layout.
        if in_place and self.tensors[base] is view:
            self.tensors[base] = None  # type: ignore[call-overload]
        owner = self.tensors[base]
        if owner is not None and _layout(view) == _layout(owner):
            self.tensors.append(view)
            self.memory.append(None)
            self.slots[id(view)] = base
            return
        slot = self._new_slot(view)
        self.bases[slot] = base
        self.steps.append(_Step(aten.as_strided.default, (base, *_layout(view)), {}, [slot], False))

    def replayer(self, outputs: Sequence[Tensor]) -> Callable[[Tensor], list[Tensor]]:
        """The function from a new `x` to these of the recorded tensors."""
        if self.obstacle or any(tensor._version != version for tensor, version in self.constants):
            raise UnrecordableError(self.obstacle or "a constant was changed in place")
        wanted = [self.slots.get(id(tensor), tensor) for tensor in outputs]
        needed, program = {slot for slot in wanted if isinstance(slot, _Slot)}, []
        for step in reversed(self.steps):
            # A step with no result is a check, which may raise.
            is_read = step.writes and any(self.memory[slot] == self.memory[step.args[0]] for slot in needed)
            if is_read or not step.results or needed.intersection(step.results):
                used = {leaf for leaf in tree_leaves((step.args, step.kwargs)) if isinstance(leaf, _Slot)}
                program.append((step.operation._op, step.args, step.kwargs, step.results, used - needed))
                needed |= used
        program.reverse()
        size = len(self.tensors)

        def replay(x: Tensor) -> list[Tensor]:
            known: list[Any] = [None] * size
            known[0] = x.clone(memory_format=torch.contiguous_format)

            def filled(values: Sequence[Any]) -> list[Any]:
                return [known[v] if type(v) is _Slot else filled(v) if type(v) is list else v for v in values]

            with torch.no_grad():
                for operation, args, kwargs, results, last_used in program:
                    keywords = (
                        dict(zip(kwargs, filled([*kwargs.values()]), strict=True)) if kwargs else kwargs
                    )
                    result = operation(*filled(args), **keywords)
                    if isinstance(result, Tensor):
                        known[results[0]] = result
                    elif results:
                        for slot, tensor in zip(results, tree_leaves(result), strict=True):
                            known[slot] = tensor
                    for slot in last_used:
                        known[slot] = None
            found = filled(wanted)
            # `filled` refers to itself, so only the garbage collector would free these.
            known.clear()
            return found

        return replay


def _memory(tensor: Tensor) -> int | None:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else None


def _layout(tensor: Tensor) -> tuple[tuple[int, ...], tuple[int, ...], int]:
    return tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())


def _same_memory(view: Tensor, base: Tensor) -> bool:
    """Whether a view differs from its base in nothing but the layout."""
    plain = view.layout == base.layout == torch.strided and view.dtype == base.dtype
    alike = plain and view.is_conj() == base.is_conj() and view.is_neg() == base.is_neg()
    return alike and _memory(view) == _memory(base)
