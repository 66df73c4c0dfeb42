"""How much of the coefficients' law is left in the field: cumulants of f = Σ zₖ wₖ at a point."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrf._core.devices import move_like
from torchrf._core.execution import full_precision
from torchrf._core.memory import chunks
from torchrf.coefficients import Law
from torchrf.domains import Domain
from torchrf.errors import warn
from torchrf.expansions import Basis, Expansion
from torchrf.field.job import Job
from torchrf.operators import Functionals

# A law has washed out below this share of its own skewness and excess kurtosis. For Laplace's that is a kurtosis of
# 0.1, which takes some 10,000 draws to tell from a Gaussian's.
_WASHED_OUT = 1 / 30
# A few points clear most plans of the warning. The report's medians take more, within a budget of numbers.
_FIRST_PROBES, _PROBES, _PROBED_NUMBERS = 8, 128, 2**23


def standard_cumulant(basis: Basis, law: Law, at: Functionals, order: int) -> Tensor:
    """The skewness (order 3) or excess kurtosis (4), Σ κₖ wₖᵒʳᵈᵉʳ / σᵒʳᵈᵉʳ: `(*batch, n)`. Zero where σ is."""
    own = law.skewness if order == 3 else law.excess_kurtosis
    if len(at) == 0 or (isinstance(own, float) and own == 0):
        return at.points.new_zeros(*basis.batch_shape, len(at))
    width = basis.size * math.prod(basis.batch_shape) // 8
    parts = (_shares(basis, at[rows]) for rows in chunks(len(at), width, at.points.device))
    return torch.cat([_weighted(shares, own, order) for shares in parts], -1)


class Remainder(NamedTuple):
    """What is left of the law in a point's value, as medians over the domain; None if paths are not linear in z."""

    skewness: float | None
    excess_kurtosis: float | None
    washed_out: bool


@torch.no_grad()
@full_precision
def remainder(job: Job, expansion: Expansion, basis: Basis, probes: int = _PROBES) -> Remainder:
    """Estimate it from the basis at up to `probes` points."""
    if not expansion.linear:
        return Remainder(None, None, True)
    law, width = expansion.coefficient_law(job.law), basis.size * math.prod(basis.batch_shape)
    # A basis with no features of its own pays a backward pass for each point.
    cost = max(width, 2**17) if type(basis).features is Basis.features else width
    points = _inner_points(job.domain.precise, min(probes, max(2, _PROBED_NUMBERS // max(cost, 1))))
    rows = []
    for part in chunks(len(points), width // 8, points.device):
        shares = _shares(basis, Functionals.interleaved(points[part], basis.outputs))
        figures = [(law.skewness, 3), (law.excess_kurtosis, 4), (1.0, 3), (1.0, 4)]
        found = torch.stack(torch.broadcast_tensors(*(_weighted(shares, *each) for each in figures)))
        # A point without variance has no law.
        rows.append(found.where(shares.any(-1), math.nan).flatten(1))
    skewness, kurtosis, third, fourth = torch.cat(rows, 1).nanmedian(1).values.tolist()
    skewed = bool((torch.as_tensor(law.skewness, device="cpu").abs() > 1e-6).any())
    if job.law.needs_cells:
        # Lévy noise has ever larger cumulants on ever smaller cells, so it is held to Laplace's kurtosis.
        third, fourth = skewness, kurtosis / 3
    return Remainder(skewness, kurtosis, max(fourth, abs(third) if skewed else 0) < _WASHED_OUT)


def warn_if_washed_out(job: Job, expansion: Expansion, basis: Basis) -> bool:
    """Warn of a law that hardly shows, and say whether it did. Smoothed white noise is meant to average its law."""
    if expansion.cell_volumes is not None or not remainder(job, expansion, basis, _FIRST_PROBES).washed_out:
        return False
    if (left := remainder(job, expansion, basis)).washed_out:
        # The covariance is right, so this is no AccuracyWarning.
        warn(washed_out_remark(job.law, expansion, left))
    return left.washed_out


def washed_out_remark(law: Law, expansion: Expansion, left: Remainder) -> str:
    """That the law hardly shows, and the remedy."""
    remark = f"the field is all but Gaussian: the {law.name} law washes out under method {expansion.method!r}"
    # An infinite kurtosis stays so however little of the law is left.
    if left.excess_kurtosis is not None and math.isfinite(left.excess_kurtosis):
        remark += f", which leaves an excess kurtosis of {left.excess_kurtosis:.2g} at a typical point"
    if law.needs_cells:
        return f"{remark}. A lower intensity keeps more of it"
    return (
        f"{remark}. To keep it, smooth white noise by method='convolution', with a coarse cell= or with Lévy "
        "noise such as torchrf.coefficients.NormalInverseGaussianNoise; a Newton basis keeps some of it too"
    )


def _shares(basis: Basis, at: Functionals) -> Tensor:
    """wₖ / σ, `(*batch, n, m)`."""
    features = basis.features(at).mT
    variance = features.square().sum(-1, keepdim=True)
    return features * variance.clamp(min=torch.finfo(variance.dtype).tiny).rsqrt()


def _weighted(shares: Tensor, own: float | Tensor, order: int) -> Tensor:
    powers = shares.square() * (shares if order == 3 else shares.square())
    if isinstance(own, Tensor):
        return (powers * move_like(own, powers).unsqueeze(-2)).sum(-1)
    total = powers.sum(-1)
    return total * own if math.isfinite(own) else torch.where(shares.any(-1), own, total)


def _inner_points(domain: Domain, count: int) -> Tensor:
    # The first probes are the domain's extremes, where a Newton basis has its first, untypical, centres. So that
    # the others are not its candidates either, their seed is one that no plan uses.
    points = domain.probes(1024, seed=104729)
    chosen = torch.randperm(len(points), generator=torch.Generator().manual_seed(0), device="cpu")[:count]
    return points[chosen.to(points.device)]
