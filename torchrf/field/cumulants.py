"""How much of the coefficients' law is left in the field: cumulants of f = Σ zₖ wₖ at a point."""

import math

import torch
from torch import Tensor

from torchrf._core.memory import chunks
from torchrf.coefficients import Law
from torchrf.domains import Domain
from torchrf.expansions import Basis, Expansion
from torchrf.operators import Functionals, functionals

# Below both of these, it takes over 10,000 draws to tell the field from a Gaussian one.
_FAINT_KURTOSIS = 0.05
_FAINT_SKEWNESS = 0.025
_PROBES = 128
_PROBED_NUMBERS = 2**21


def standard_cumulant(basis: Basis, law: Law, at: Functionals, order: int) -> Tensor:
    """The skewness (order 3) or excess kurtosis (4), Σ κₖ wₖᵒʳᵈᵉʳ / σᵒʳᵈᵉʳ: `(*batch, n)`. Zero where σ is."""
    own = law.skewness if order == 3 else law.excess_kurtosis
    if len(at) == 0 or (isinstance(own, float) and own == 0):
        return at.points.new_zeros(*basis.batch_shape, len(at))
    width = basis.size * math.prod(basis.batch_shape) // 8
    parts = (_shares(basis, at[rows]) for rows in chunks(len(at), width, at.points.device))
    return torch.cat([_weighted(shares, own, order) for shares in parts], -1)


def remark_on_law(expansion: Expansion, basis: Basis, law: Law, domain: Domain) -> str:
    """The report's sentence on how far the field is from Gaussian, from a few points of the domain."""
    if law.is_normal:
        return ""
    # Beside a sum's random features there may be a trend of a few functions, which keeps the law.
    if not (expansion.linear and (expansion.fixed_basis or expansion.method == "sum")):
        return f"this method sums so many {law.name} coefficients that the field is all but Gaussian"
    # A basis with no features of its own pays a backward pass for each point.
    most = _PROBES // 8 if type(basis).features is Basis.features else _PROBES
    count = max(2, min(most, _PROBED_NUMBERS // max(basis.size, 1)))
    with torch.no_grad():
        shares = _shares(basis, functionals(_inner_points(domain, count)))
        skewness, kurtosis = (
            float(_weighted(shares, own, order).nanmedian())
            for own, order in ((law.skewness, 3), (law.excess_kurtosis, 4))
        )
    left = f"with {law.name} coefficients, the excess kurtosis at a typical point is {kurtosis:.2g}"
    if abs(skewness) >= 1e-3:
        left += f" and the skewness {skewness:.2g}"
    if abs(kurtosis) < _FAINT_KURTOSIS and abs(skewness) < _FAINT_SKEWNESS:
        remedy = (
            "a lower intensity" if law.needs_cells else "'newton', or 'convolution' with cell= or Lévy noise,"
        )
        left += f", so the field is all but Gaussian; {remedy} keeps more of the law"
    return left


def _shares(basis: Basis, at: Functionals) -> Tensor:
    """wₖ / σ, `(*batch, n, m)`."""
    features = basis.features(at).mT
    variance = features.square().sum(-1, keepdim=True)
    return features * variance.clamp(min=torch.finfo(variance.dtype).tiny).rsqrt()


def _weighted(shares: Tensor, own: float | Tensor, order: int) -> Tensor:
    powers = shares.square() * (shares if order == 3 else shares.square())
    if isinstance(own, Tensor):
        return (powers * own.to(powers.device, powers.dtype).unsqueeze(-2)).sum(-1)
    total = powers.sum(-1)
    return total * own if math.isfinite(own) else torch.where(shares.any(-1), own, total)


def _inner_points(domain: Domain, count: int) -> Tensor:
    # The first probes are the domain's extremes, where a Newton basis has its first, untypical, centres.
    points = domain.probes(256)
    chosen = torch.randperm(len(points), generator=torch.Generator().manual_seed(0), device="cpu")[:count]
    return points[chosen.to(points.device)]
