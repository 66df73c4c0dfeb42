"""Paths on a device without float64, whose basis lives on the host.

Many bases lose nothing in float32, but in others large terms cancel. So a float32 copy is tried on the device against
the basis itself, once for each kind of call. It serves if they agree, and otherwise the host does.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrf._core.caching import cached, lasting
from torchrf._core.devices import has_float64, move, to_precise
from torchrf._core.execution import concrete, under_autocast
from torchrf._core.point_sets import PointSets
from torchrf._core.trees import map_tensors, tensors_of
from torchrf.covariance.functional_lists import FunctionalList
from torchrf.domains import Domain, FiniteDomain
from torchrf.expansions.base import Basis, values_on
from torchrf.operators import Functionals

# The RMS error that the copy may have, relative to the paths' spread. Differences of neighbouring nodes must keep
# their variance, so `values` may only round. At other points the rounding of the coordinates already does more.
_ON_NODES = 16 * torch.finfo(torch.float32).eps
_SHARE_OF_TOL, _AT_POINTS = 0.02, 4e-6
_PROBES = 32

Route = Callable[[Basis, Tensor], list[Tensor]]


def basis_for(
    basis: Basis, device: torch.device, domain: Domain | None, derivatives: int, tol: float | None
) -> Basis:
    """What evaluates paths whose coefficients are on this device."""
    if has_float64(device):
        return basis
    return NarrowedBasis(basis, device, domain and domain.precise, derivatives, tol)


class NarrowedBasis(Basis):
    """A basis on the host, as paths with coefficients on `device` use it. It takes functionals on the host.

    Args:
        derivatives: The order up to which autograd may differentiate in the points.
    """

    def __init__(
        self, exact: Basis, device: torch.device, domain: Domain | None, derivatives: int, tol: float | None
    ) -> None:
        self.exact, self.device, self.domain, self.derivatives = exact, device, domain, derivatives
        self.outputs = exact.outputs
        self.allowed = max(_ON_NODES, min(_AT_POINTS, _SHARE_OF_TOL * (tol or math.inf)))

    def prepare(self, z: Tensor) -> dict[str, Any]:
        """Each side does its work when it is first asked."""
        return {"z": z}

    def evaluate(self, prepared: dict[str, Any], at: Functionals) -> Tensor:
        basis, state, at = self._serving(prepared, at)
        return basis.evaluate(state, at)

    def evaluate_sets(self, prepared: dict[str, Any], at: Functionals, sets: PointSets) -> Tensor:
        basis, state, at = self._serving(prepared, at)
        return basis.evaluate_sets(state, at, sets)

    def _serving(self, prepared: dict[str, Any], at: Functionals) -> tuple[Basis, Any, Functionals]:
        """The basis that serves these functionals, what it has prepared, and the functionals on its device."""
        order, z = max(at.order, max(self.derivatives, 1) if at.points.requires_grad else 0), prepared["z"]

        def at_probes(basis: Basis, z: Tensor) -> list[Tensor]:
            assert self.domain is not None
            state, probes = basis.prepare(z), self.domain.probes(_PROBES).float().double()
            parts = FunctionalList.partials(probes, order, self.outputs).parts
            return [basis.evaluate(state, part.to(device=z.device)) for part in parts]

        # Points in float64 may lie closer than float32 resolves.
        if at.points.dtype == torch.float32 and self._error(order, at_probes, z) <= self.allowed:
            if "device" not in prepared:
                narrowed = self._copy()
                prepared["device"] = narrowed, narrowed.prepare(z)
            basis, state = prepared["device"]
            return basis, state, at.to(device=self.device)
        if "host" not in prepared:
            prepared["host"] = self.exact.prepare(to_precise(z))
        return self.exact, prepared["host"], at

    def values(self, z: Tensor, domain: FiniteDomain) -> Tensor:
        def on_nodes(basis: Basis, z: Tensor) -> list[Tensor]:
            return [values_on(basis, z, domain.to(device=z.device))]

        resolved = domain.take(torch.zeros(1, dtype=torch.long, device="cpu")).dtype == torch.float32
        if resolved and self._error((domain.shape, domain.bounds), on_nodes, z) <= _ON_NODES:
            return on_nodes(self._copy(), z)[0]
        return values_on(self.exact, to_precise(z), domain)

    def _copy(self) -> Basis:
        def narrowed() -> Basis:
            return map_tensors(self.exact, lambda tensor: move(tensor, self.device), self.device)

        tracked = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors_of(self.exact))
        return cached(self.exact, "narrowed_cache", narrowed, reusable=not tracked)

    def _error(self, kind: Any, route: Route, z: Tensor) -> float:
        if not (self.exact.may_narrow and self.domain is not None and concrete(z)) or under_autocast():
            return math.inf
        known: dict[Any, float] = cached(self.exact, "narrowing_errors_cache", dict)
        if kind not in known:
            with lasting():
                known[kind] = self._measure(route)
        return known[kind]

    def _measure(self, route: Route) -> float:
        shape = 2, *[1] * len(self.exact.batch_shape), self.exact.size
        z = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
        try:
            wanted, found = route(self.exact, z.double()), route(self._copy(), z.to(self.device))
        except (RuntimeError, TypeError, ValueError):
            # The device lacks one of the operations, or the paths a derivative.
            return math.inf
        worst = 0.0
        for exact, rounded in zip(wanted, found, strict=True):
            # By member of the batch. Two paths share a posterior's mean, which is no part of their spread.
            members = 2, math.prod(self.exact.batch_shape), -1
            exact, rounded = exact.reshape(members), to_precise(rounded).reshape(members)
            error, spread = (rounded - exact).square().mean((0, 2)), exact.var(0).mean(1)
            worst = max(worst, float((error / spread).nan_to_num(math.inf).max().sqrt()))
        return worst
