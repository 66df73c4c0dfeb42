"""A density at many vectors at once.

`torch.vmap` runs the model as if for one vector, so the model needs no batch axis, and whatever depends on a latent
value through Python is an error, not a wrong number. Its operations are then recorded and replayed. Either is
trusted only after it has agreed with plain runs, at other vectors than those that were recorded.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrf.pyro._density import Density, gradients
from torchrf.pyro._tape import Recording, SharedSolves

# The outputs of a run, each with a leading axis over the vectors.
ENERGY, GRADIENT, PRIOR_GRADIENT, PARAMS, VALUES = range(5)
# What a model may raise at values that have overflowed.
FAILURES = (ValueError, RuntimeError, ArithmeticError, IndexError)

_IN_PLACE = "it writes a latent value into another tensor in place (torch.stack or torch.cat would do)"
_FACTORIES = (
    torch.zeros,
    torch.ones,
    torch.empty,
    torch.full,
    torch.zeros_like,
    torch.empty_like,
    Tensor.new_zeros,
)

Route = Callable[[Tensor, tuple[int, ...]], list[Tensor]]


class Batch:
    """Minus the log-density and more, at the rows of tensors shaped like `example`.

    Its outputs are the energy, its gradient, the part of that from the coefficients' own prior, the kernel
    parameters, and from `VALUES` on each site's value. The two gradients are empty unless `differentiate`.

    The model must run at the vector `start`. `trial` is a second such tensor, at which batching is checked.

    Attributes:
        obstacle: Why the rows are taken one by one, if they are.
        spreads: Whether the tensors that the model makes are batched too.
    """

    def __init__(
        self, density: Density, start: Tensor, example: Tensor, trial: Tensor, differentiate: bool = True
    ) -> None:
        self.density, self.differentiate = density, differentiate
        self.spreads = False
        self.everything = tuple(range(VALUES + len(density.sites)))
        self.blank = [output[0] * math.nan for output in self._outputs(start[None].clone(), batched=False)]
        self.route: Route = self._one_by_one
        self.obstacle: str | None = None
        self._choose(example, trial)
        if self.obstacle == _IN_PLACE:
            self.spreads = True
            self._choose(example, trial)

    def _choose(self, example: Tensor, trial: Tensor) -> None:
        for make in (self._recorded, self._vectorized):
            try:
                with warnings.catch_warnings(action="ignore"):
                    self.route = make(example)
                    found = self.route(trial, self.everything)
            except Exception as error:
                self.obstacle = _reason(error)
            else:
                self.obstacle = self._difference(found, trial)
            if self.is_batched:
                return

    @property
    def is_batched(self) -> bool:
        return self.obstacle is None

    def __call__(self, x: Tensor, *wanted: int) -> list[Tensor]:
        """These outputs; NaN for a row at which the model fails."""
        if self.is_batched:
            with contextlib.suppress(*FAILURES):
                return self.route(x, wanted)
        return self._one_by_one(x, wanted)

    def values(self, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The kernel parameters, and each site's values."""
        if (
            not self.is_batched
            and all(site.is_plain for site in self.density.sites)
            and not len(self.blank[PARAMS])
        ):
            return x[:, :0], self.density.constrained(x)[1]
        params, *values = self(x, PARAMS, *self.everything[VALUES:])
        return params, dict(zip([site.name for site in self.density.sites], values, strict=True))

    def recheck(self, x: Tensor) -> bool:
        """Compare with plain runs again, and keep to those if they differ. Whether all is as it was."""
        if not self.is_batched:
            return True
        self.obstacle = self._difference(self(x, *self.everything), x)
        return self.is_batched

    def _difference(self, found: list[Tensor], x: Tensor) -> str | None:
        """What is wrong with a batch's first rows, if they differ from plain runs by more than rounding."""
        x, nudge = x[:2], 1 + 4 * torch.finfo(x.dtype).eps
        expected, nudged = (self._one_by_one(rows, self.everything) for rows in (x, x * nudge))
        if not torch.equal(finite := expected[ENERGY].isfinite(), found[ENERGY][: len(x)].isfinite()):
            return "its log-density is finite at other values in a batch"
        for k, outputs in enumerate(zip(found, expected, nudged, strict=True)):
            ours, plain, near = (output[: len(x)][finite].nan_to_num(0, 0, 0) for output in outputs)
            # The nudge shows how much a precise likelihood magnifies rounding.
            slack = 1e-4 * (1 + plain.norm()) if k == ENERGY else 1e-2 * plain.norm()
            if (ours - plain).norm() > slack + 10 * (near - plain).norm():
                return f"its {'log-density' if k == ENERGY else 'gradient or values'} came out differently in a batch"
        return None

    def _outputs(self, x: Tensor, batched: bool) -> list[Tensor]:
        density = self.density

        def single(*parts: Tensor) -> tuple[Tensor, ...]:
            with _Batchable(parts[0] if self.spreads else None) if batched else contextlib.nullcontext():
                run = density.run(parts)
            params = density.joined([parts[0][:0], *run.params])
            return run.prior, run.rest, params, *[run.values[site.name] for site in density.sites]

        with torch.set_grad_enabled(self.differentiate):
            parts = [part.detach().requires_grad_(self.differentiate) for part in density.parts(x)]
            if batched:
                prior, rest, *others = torch.vmap(single)(*parts)
            else:
                prior, rest, *others = (output[None] for output in single(*[part[0] for part in parts]))
        total = own = x[:, :0]
        if self.differentiate:
            pulls = gradients(prior, parts)
            total = torch.cat([a + b for a, b in zip(pulls, gradients(rest, parts), strict=True)], 1)
            own = torch.cat(pulls, 1)[:, : density.split]
        return [output.detach() for output in (prior + rest, total, own, *others)]

    def _one_by_one(self, x: Tensor, wanted: Sequence[int]) -> list[Tensor]:
        rows = []
        for row, finite in zip(x, x.isfinite().all(1).tolist(), strict=True):
            rows.append(self.blank)
            if finite:
                with contextlib.suppress(*FAILURES):
                    rows[-1] = [output[0] for output in self._outputs(row[None].clone(), batched=False)]
        return [torch.stack([row[k] for row in rows]) for k in wanted]

    def _vectorized(self, example: Tensor) -> Route:
        def route(x: Tensor, wanted: tuple[int, ...]) -> list[Tensor]:
            with SharedSolves():
                outputs = self._outputs(x.clone(), batched=True)
            return [outputs[k] for k in wanted]

        return route

    def _recorded(self, example: Tensor) -> Route:
        x = example.clone(memory_format=torch.contiguous_format)
        with Recording(x) as recording, SharedSolves():
            outputs = self._outputs(x, batched=True)
        choices = (
            (ENERGY,),
            (GRADIENT,),
            (ENERGY, GRADIENT, PRIOR_GRADIENT),
            self.everything[PARAMS:],
            self.everything,
        )
        programs = {wanted: recording.replayer([outputs[k] for k in wanted]) for wanted in choices}
        return lambda x, wanted: programs[wanted](x)


class _Batchable(TorchFunctionMode):
    """Rewrites two common idioms that `vmap` refuses.

    `x[mask] = number` becomes `masked_fill_`. And given a batched tensor, new tensors are batched like it, so that
    latent values can be written into them.
    """

    def __init__(self, batched: Tensor | None) -> None:
        super().__init__()
        self.batched = batched

    def __torch_function__(self, func: Any, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        if func is Tensor.__setitem__ and isinstance(args[1], Tensor) and isinstance(args[2], int | float):
            x, mask, number = args
            if mask.dtype == torch.bool and mask.shape == x.shape:
                x.masked_fill_(mask, number)
                return None
        result = func(*args, **(kwargs or {}))
        if self.batched is not None and func in _FACTORIES and result.dim() and result.is_floating_point():
            return self.batched.new_zeros(result.shape, dtype=result.dtype).copy_(result)
        return result


def _reason(error: Exception) -> str:
    text = str(error).strip()
    known = {
        "data-dependent control flow": "it branches on a latent value (torch.where would do)",
        ".item()": "it turns a latent value into a Python number, as .item() and float() do",
        "vmap: inplace": _IN_PLACE,
        "dynamic shape": "a shape depends on a latent value, as with a boolean index",
        "doesn't have storage": "it hands a latent value to NumPy or another library",
    }
    reason = next((reason for sign, reason in known.items() if sign in text), None)
    return reason or f"torch.vmap raised {type(error).__name__}: {text.splitlines()[0] if text else ''}"
