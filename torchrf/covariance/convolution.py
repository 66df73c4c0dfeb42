"""The covariance of smoothed white noise."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchrf._core.caching import cached, lasting
from torchrf._core.execution import eager
from torchrf._core.products import matmul
from torchrf._core.trees import tensors_of
from torchrf.covariance.base import Covariance
from torchrf.covariance.composite import Mapped, Scaled, Selected
from torchrf.covariance.families import GaussianProfile, MaternProfile
from torchrf.covariance.isotropy import as_radial
from torchrf.covariance.normal_form import Term, shared_map, terms
from torchrf.covariance.pairs import Derivative, Form, Pairs
from torchrf.covariance.radial import Radial
from torchrf.covariance.radial_convolution import ConvolvedProfile
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.special.tables import differentiated

# Lattices for smoothers that are not radial: the nodes on each side of the origin that are tried, the most
# nodes in all, the value below which the smoother is cut off, and the error that is aimed at or warned of.
_HALF_SIZES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024)
_MOST_NODES = 2**17
_NEGLIGIBLE = 1e-5
_AIM = 1e-6
_WARN = 1e-3


@stored("covariance/convolved", objects="base", tensors="unit", caches="squares_cache")
class Convolved(Covariance):
    """base * base. What that is depends on the dimension, which only the points tell; see `in_dimension`."""

    _event_dims: ClassVar = {"unit": 0}
    entrywise = False
    _has_convolution = True
    stationary = True
    trusted = True

    def __init__(self, base: Covariance, unit: Tensor) -> None:
        self.base, self.unit = base, unit

    @property
    def smoothness(self) -> float:
        """That in one dimension, which is the least."""
        return 2 * self.base.smoothness + 0.5

    def in_dimension(self, dim: int) -> Covariance:
        if differentiated(*tensors_of(self.base)):
            return _square(self.base, int(dim), self.unit)
        known: dict[int, Covariance] = cached(self, "squares_cache", dict)
        if dim not in known:
            with lasting():
                known[dim] = _square(self.base, dim, self.unit)
        return known[dim]

    def support(self, dim: int) -> Tensor | None:
        widths = self.base.support(dim)
        return None if widths is None else 2 * widths

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        return self.in_dimension(pairs.dim).forms(pairs, forms)

    def _density(self, omega: Tensor) -> Tensor:
        return (2 * math.pi) ** omega.shape[-1] * self.base._density(omega) ** 2


@stored("covariance/smoothed_noise")
class SmoothedNoise(Convolved):
    """The covariance of white noise under a smoother, `base`, that the paths are to use as it stands."""


def _square(base: Covariance, dim: int, unit: Tensor) -> Covariance:
    """base * base: variances and maps are taken out, and what is left has a closed form, a table or a lattice."""
    found = terms(base)
    if len(found) == 1 and found[0].factors and isinstance(found[0].variance, Tensor):
        return Scaled(_square(Term(1.0, found[0].factors).covariance(), dim, unit), found[0].variance ** 2)
    step, inner = shared_map(found) or (None, base)
    if isinstance(step, tuple):
        return Selected(_square(inner, len(step), unit), step)
    if isinstance(step, Tensor) and step.shape[-2] == dim:
        return Scaled(Mapped(_square(inner, dim, unit), step), torch.linalg.det(step).abs().reciprocal())
    radial = as_radial(base.in_dimension(dim))
    if radial is None:
        return LatticeSum.of(base, dim, unit)
    profile, lengths = radial.profile, radial.lengthscale
    volume = unit * lengths.expand(*lengths.shape[:-1], dim).prod(-1)
    if isinstance(profile, GaussianProfile):
        return Scaled(Radial(profile, lengths * math.sqrt(2)), volume * math.pi ** (dim / 2))
    if isinstance(profile, MaternProfile):
        smoother = MaternProfile(2 * profile.nu + dim / 2)
        stretch = (smoother.nu / profile.nu + 0 * unit).sqrt()
        zero = unit.new_zeros(1)
        peaks = (profile.density(zero, dim) ** 2 / smoother.density(zero, dim))[..., 0]
        variance = volume * peaks * (2 * math.pi / stretch) ** dim
        return Scaled(Radial(smoother, lengths * stretch.unsqueeze(-1)), variance)
    convolved = ConvolvedProfile(profile, dim)
    convolved.require_square_integrable(unit)
    return Scaled(Radial(convolved, lengths * (2 if profile.compact else 1)), volume)


@stored("covariance/lattice_sum", objects="base", tensors="nodes", numbers="cell")
class LatticeSum(Covariance):
    """Σ_u cell · base(x − y − u) base(−u) over the nodes u (m, d) of a lattice: the trapezoid rule."""

    entrywise = False

    def __init__(self, base: Covariance, nodes: Tensor, cell: float) -> None:
        self.base, self.nodes, self.cell = base, nodes, cell

    @classmethod
    def of(cls, base: Covariance, dim: int, unit: Tensor) -> "LatticeSum":
        """The coarsest lattice over the smoother's reach that is accurate."""
        if not eager():
            raise ValueError(
                "a smoother that is not radial cannot be convolved under a tracer or a transform"
            )
        with torch.no_grad():
            reach, origin = _reach(base, dim, unit), unit.new_zeros(1, dim)
            for half in [size for size in _HALF_SIZES if (2 * size + 1) ** dim <= _MOST_NODES] or [4]:
                line = torch.linspace(-1, 1, 2 * half + 1, dtype=unit.dtype, device=unit.device)
                nodes = torch.cartesian_prod(*[line] * dim).reshape(-1, dim) * reach
                cell, values = float((reach / half).prod()), base(origin, nodes)
                # The rule's error is about the change when its nodes move by a fraction of a step.
                shifted = base(origin + 0.382 * reach / half, nodes)
                error = float((shifted.square().sum(-1) / values.square().sum(-1) - 1).abs().max())
                if error < _AIM:
                    break
            relative = (values.abs() / values.abs().amax(-1, keepdim=True)).reshape(-1, len(nodes))
        if error > _WARN:
            warn_accuracy(
                f"the numerical convolution is off by about {error:.1e} of its variance; "
                "use a smoother that is radial, or less rough"
            )
        return cls(base, nodes[relative.amax(0) > _NEGLIGIBLE**2], cell)

    def _partials(self, pairs: Pairs, wanted: list[Derivative]) -> list[Tensor]:
        nodes = self.nodes.to(pairs.x.dtype)
        zero = (0,) * pairs.dim
        rights = self.base.partials(Pairs(0 * nodes[:1], nodes), [(right, zero) for _, right in wanted])

        def summed(block: Pairs) -> list[Tensor]:
            lags = block.lags()
            lefts = self.base.partials(
                Pairs(lags.flatten(-3, -2), nodes), [(left, zero) for left, _ in wanted]
            )
            sums = [matmul(lefts[left, zero], rights[right, zero].mT) for left, right in wanted]
            return [self.cell * part.squeeze(-1).unflatten(-1, lags.shape[-3:-1]) for part in sums]

        return pairs.by_rows(summed, len(nodes) // 8 + 1)


def _reach(base: Covariance, dim: int, unit: Tensor) -> Tensor:
    """Half-widths (d,) of a box outside which the smoother is negligible, from rays along axes and diagonals."""
    axes = torch.eye(dim, dtype=unit.dtype, device=unit.device)
    radii = torch.logspace(-8, 8, 1024, dtype=unit.dtype, device=unit.device)
    origin, reach = unit.new_zeros(1, dim), unit.new_zeros(dim)
    peak = base(origin, origin).abs()
    for directions in (axes, 1 - 2 * axes, unit.new_ones(1, dim)):
        points = (radii[:, None, None] * directions * (reach if reach.any() else 1)).flatten(0, 1)
        alive = (base(origin, points).abs() > _NEGLIGIBLE * peak).reshape(-1, len(points)).any(0)
        if alive[-64 * len(directions) :].any() or not alive.any():
            raise ValueError("smoother must decay in every direction for its convolution to exist")
        reach = torch.maximum(reach, points[alive].abs().amax(0))
    return 1.04 * reach
