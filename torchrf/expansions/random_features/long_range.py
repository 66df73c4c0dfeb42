"""The wide scales of a rough kernel, on a lattice.

Blurring the kernel by a Gaussian of width σ multiplies its spectrum by exp(−σ²ω²/2). What is left is smooth
enough for a spline on a lattice a little finer than σ, and is again a mixture of Gaussians. Random waves draw
the rest of the spectrum.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchrf.covariance import Covariance, GaussianProfile, Radial, Scaled
from torchrf.covariance.pairs import Form, Pairs
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.measure import measure
from torchrf.expansions.lattice.mixture import Mixture, Nodes, choose_nodes, leaves, mixture
from torchrf.expansions.lattice.modes import Torus, Waves
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.split import SplitSpectrum, choose_split, make_modes
from torchrf.expansions.lattice.synthesis import LatticeBasis
from torchrf.io import stored

# The lattice's cells, by dimension: few enough to draw thousands of paths at once.
CELLS = {1: 1024, 2: 96**2, 3: 28**3}
# The least share of the variance for which a lattice is worth its cost.
WORTHWHILE = 0.3


@stored("covariance/gaussian_mixture", tensors="weights precisions")
class Bells(Covariance):
    """A mixture of Gaussians, as a covariance."""

    _event_dims: ClassVar = {"weights": 1, "precisions": 2}

    def __init__(self, weights: Tensor, precisions: Tensor) -> None:
        self.weights, self.precisions = weights, precisions

    def _values(self, pairs: Pairs) -> Tensor:
        return self._stacked().values(pairs).sum(0)

    def _forms(self, pairs: Pairs, forms: list[Form]) -> list[Tensor]:
        return [stack.sum(0) for stack in self._stacked().forms(pairs, forms)]

    def _stacked(self) -> Covariance:
        lengths = self.precisions.clamp(min=1e-200).rsqrt().movedim(-2, 0)
        return Scaled(Radial(GaussianProfile(), lengths), self.weights.movedim(-1, 0))


@stored(
    "spectrum/long_range",
    objects="lattice nodes modes=waves split",
    tensors="smoothing_length=blur",
    numbers="size",
)
class WideScales:
    """A lattice, the blur `(d,)` that it resolves, and the waves that give the blurred kernel on it."""

    def __init__(self, lattice: Lattice, blur: Tensor, request: Request) -> None:
        self.lattice, self.blur = lattice, blur
        self.nodes = self._nodes(request.members, request, request.target / 50)
        mixtures = [self._blurred(member, self.nodes) for member in request.members]
        split = choose_split(mixtures, lattice, request.target / 5, 0.01, request.derivatives)
        self.waves: list[Waves] = [Torus(split.torus, blur.device)] if split.torus else []
        self.waves += [make_modes(split.modes, lattice)] if split.modes else []
        self.split = SplitSpectrum(lattice, self.waves, split.threshold)
        self.size = sum(part.size for part in self.waves)

    def basis(self, covariance: Covariance) -> tuple[LatticeBasis, Bells]:
        """The basis, and the covariance that it stands for."""
        blurred = self._blurred(covariance, self.nodes)
        return LatticeBasis(self.lattice, self.waves, self.split.powers(blurred)), Bells(*blurred)

    def share(self, member: Covariance) -> float:
        """How much of the variance is on the lattice."""
        whole = mixture(member, self.nodes, self.lattice.dim)
        return float(self._blurred(member, self.nodes).weights.sum() / whole.weights.sum())

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        """Against a far finer mixture, relative to the whole kernel's variance."""
        finer = Bells(*self._blurred(member, self._nodes((member,), request, request.target / 1000)))
        error = measure(self.basis(member)[0], finer, request, even=True).error
        return Accuracy(error * (1.0 if request.derivatives else self.share(member)), False)

    def _nodes(self, members: tuple[Covariance, ...], request: Request, error: float) -> list[Nodes]:
        # Blurring leaves a narrow Gaussian the share (width/σ)^d of its weight.
        finest = 8 * float(self.blur.min()) * error ** (1 / self.lattice.dim)
        return choose_nodes(
            members, finest, math.hypot(*request.domain.extent), error, (-request.derivatives, 0), 0.9
        )

    def _blurred(self, covariance: Covariance, nodes: list[Nodes]) -> Mixture:
        weights, precisions = mixture(covariance, nodes, self.lattice.dim)
        widening = 1 + precisions * self.blur**2
        return Mixture(weights * (-0.5 * widening.log().sum(-1)).exp(), precisions / widening)


def fits_lattice(request: Request) -> bool:
    """Whether the kernel is a mixture of Gaussians, in few enough dimensions."""
    domain = request.domain
    return domain.dim <= 3 and min(domain.extent) > 0 and leaves(request.members[0]) is not None


def plan_wide_scales(request: Request, least_share: float) -> WideScales | None:
    """The least blur that the lattice resolves; None if that leaves it too little of the variance."""
    domain = request.domain
    degree = 3 + 2 * math.ceil(request.derivatives / 2) + 2 * (request.tol < 1e-4)
    cells = _cells(request)
    spacing = [length / count for length, count in zip(domain.extent, cells, strict=True)]
    origin = [low for low, _ in domain.bounds]
    lattice = Lattice(origin, spacing, [count + 1 for count in cells], degree, False, domain.device)
    width = 1.5 * (1e-3 / min(request.target, 1e-3)) ** (1 / (degree + 3))
    for _ in range(5):
        wide = WideScales(lattice, width * domain.lower.new_tensor(spacing), request)
        if max(wide.share(member) for member in request.members) < least_share:
            return None
        excess = max(wide.accuracy(member, request).error for member in request.members) / request.target
        if excess <= 0.8:
            return wide
        width *= max(1.15, (excess / 0.6) ** (1 / degree))
    return None


def _cells(request: Request) -> list[int]:
    """Cells per axis, in proportion to how many correlation lengths each axis spans."""
    domain, member = request.domain, request.members[-1]
    nodes = choose_nodes([member], min(domain.extent) / 100, max(domain.extent), 0.1, (0, 0), 1.0)
    weights, precisions = mixture(member, nodes, domain.dim)
    logs = (weights @ precisions.clamp(min=1e-200).log()) / weights.sum() / 2 + (
        domain.upper - domain.lower
    ).log()
    logs = logs.clamp(min=logs.max() - math.log(CELLS[domain.dim]) / 2)
    return (
        torch.ceil((logs - logs.mean()).exp() * CELLS[domain.dim] ** (1 / domain.dim) - 0.5)
        .clamp(min=4)
        .int()
        .tolist()
    )
