"""The split by width for mixtures of Gaussians whose axes are turned against the lattice's."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.covariance import Covariance, Mapped
from torchrf.covariance.composite import unscaled
from torchrf.expansions.base import Accuracy, Request
from torchrf.expansions.lattice.embedding import half_window, wrapped_power
from torchrf.expansions.lattice.measure import measure
from torchrf.expansions.lattice.mixture import Mixture, choose_nodes, leaves, mixture
from torchrf.expansions.lattice.modes import PlaneWaves, Torus
from torchrf.expansions.lattice.spectrum import Spectrum, require_nodes, roughness_order
from torchrf.expansions.lattice.spline import Lattice
from torchrf.expansions.lattice.split import axis_lengths, choose_split, shares
from torchrf.io import stored
from torchrf.linalg.tensor_products import outer


def is_tilted(covariance: Covariance) -> bool:
    """Whether this is one Matérn, RBF or rational quadratic kernel behind an invertible matrix."""
    mapped = unscaled(covariance)[0]
    if not isinstance(mapped, Mapped) or not hasattr(unscaled(mapped.base)[0], "profile"):
        return False
    square = mapped.matrix.shape[-1] == mapped.matrix.shape[-2]
    return square and leaves(mapped.base) is not None and bool(torch.linalg.cond(mapped.matrix) < 1e6)


@stored(
    "spectrum/anisotropic_mixture",
    objects="lattice modes=waves nodes",
    numbers="threshold [reach] num_coefficients",
)
class TiltedSpectrum(Spectrum):
    """K(τ) = Σⱼ wⱼ exp(−½ τᵀQⱼτ): the narrow terms embedded in a torus, the wide ones as plane waves."""

    @classmethod
    def for_lattice(cls, lattice: Lattice, request: Request, budget: float, increments: float) -> Spectrum:
        return cls(lattice, request, budget, increments)

    def __init__(self, lattice: Lattice, request: Request, budget: float, increments: float) -> None:
        self.lattice, self.waves = lattice, []
        mapped = [_mapped(member) for member in request.members]
        stretch = torch.linalg.svdvals(torch.stack([member.matrix for member in mapped]))
        finest, longest = (
            min(lattice.spacing) * float(stretch.min()),
            math.hypot(*lattice.lengths) * float(stretch.max()),
        )
        # The torus's window leaves a trace of noise, which would swamp third differences.
        order = min(roughness_order(request), 2)
        powers, error = (
            (-max(request.derivatives, 1, order), 0),
            min(budget, increments) / 20,
        )
        self.nodes = choose_nodes(
            [member.base for member in mapped],
            finest,
            longest,
            error,
            powers,
            0.45 if request.varying else 0.9,
        )

        gaussians = [self._gaussians(member) for member in request.members]
        squared_spacing = lattice.pieces.new_tensor(lattice.spacing) ** 2
        extents = [
            Mixture(weights, 1 / _diagonal(inverse) / squared_spacing) for weights, _, inverse in gaussians
        ]
        bands = torch.stack([_diagonal(precision) for _, precision, _ in gaussians])
        split = choose_split(extents, lattice, budget, increments, request.derivatives, bands, order)
        require_nodes(math.prod(split.torus or lattice.shape) + math.prod(split.mode_counts), request)
        self.threshold = split.threshold
        if split.torus:
            self.waves.append(Torus(split.torus, request.domain.device))
            # At twice the padding a Gaussian has fallen to the fourth power of the error allowed there.
            self.reach = [
                min(2 * (size - n) + 8, size - 1) for size, n in zip(split.torus, lattice.shape, strict=True)
            ]
        if split.modes:
            rules = [[lattice.pieces.new_tensor(values) for values in rule.nodes()] for rule in split.modes]
            self.waves.append(PlaneWaves([angles for angles, _ in rules], [widths for _, widths in rules]))
        self.num_coefficients = sum(part.size for part in self.waves)

    def accuracy(self, member: Covariance, request: Request) -> Accuracy:
        return measure(self.basis(member), member, request, even=False)

    def _gaussians(self, covariance: Covariance) -> tuple[Tensor, Tensor, Tensor]:
        """The weights `(*batch, J)`, and each Q and its inverse `(*batch, J, d, d)`, per squared node."""
        mapped, variance = _mapped(covariance), unscaled(covariance)[1]
        weights, precisions = mixture(mapped.base, self.nodes, self.lattice.dim)
        columns = zip(mapped.matrix.unbind(-1), self.lattice.spacing, strict=True)
        matrix = torch.stack([column * step for column, step in columns], -1).unsqueeze(-3)
        inverse = torch.linalg.inv_ex(matrix)[0]
        weights = weights * (variance[..., None] if isinstance(variance, Tensor) else variance)
        return (
            weights,
            matrix.mT @ (precisions[..., None] * matrix),
            (inverse / precisions[..., None, :]) @ inverse.mT,
        )

    def _powers(self, covariance: Covariance) -> list[Tensor]:
        weights, precision, inverse = self._gaussians(covariance)
        masses = (
            shares(weights, 1 / _diagonal(inverse), axis_lengths(self.lattice), self.threshold)
            if len(self.waves) > 1
            else [weights]
        )
        powers = []
        for part, mass in zip(self.waves, masses, strict=True):
            if isinstance(part, Torus):
                lags = half_window(self.reach, mass.device)
                table = _summed_gaussians(mass, precision, [lag.to(mass.dtype) for lag in lags], None)
                powers.append(wrapped_power(table, lags, part))
            else:
                powers.append(_summed_gaussians(mass, inverse, part.angles, outer(part.widths).flatten()))
        return [power.expand(*covariance.batch_shape, *power.shape[-self.lattice.dim :]) for power in powers]


def _mapped(covariance: Covariance) -> Mapped:
    mapped = unscaled(covariance)[0]
    assert isinstance(mapped, Mapped)
    return mapped


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1)


def _summed_gaussians(
    weights: Tensor, forms: Tensor, axes: Sequence[Tensor], widths: Tensor | None
) -> Tensor:
    """Σⱼ wⱼ exp(−½ xᵀ formⱼ x) on a tensor product of axes; given widths, each term is scaled to integrate to wⱼ."""
    x = torch.stack(torch.meshgrid(*axes, indexing="ij")).flatten(1)
    products, total = -0.5 * (x[:, None] * x).flatten(0, 1), x.new_zeros(())
    for rows in chunks(weights.shape[-1], x.shape[1], x.device):
        terms = (forms[..., rows, :, :].flatten(-2) @ products).clamp(min=-80).exp()
        if widths is not None:
            terms = terms * widths / (terms @ widths)[..., None]
        total = total + (weights[..., None, rows] @ terms).squeeze(-2)
    return total.unflatten(-1, [len(axis) for axis in axes])
