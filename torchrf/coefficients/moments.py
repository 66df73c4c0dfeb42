"""The first four moments of a scalar distribution: in closed form where tails decide, else by quadrature."""

import contextlib
import math

import torch
from pyro.distributions import Empirical, MaskedDistribution, TruncatedPolyaGamma
from torch import Tensor
from torch import distributions as td

from torchrf.coefficients.support import bounds, interval, is_discrete

# Nodes are sinh(t), for evenly spaced t up to _REACH: dense in the bulk, and out to 10³⁰ in the tails.
_REACH = 70.0
_NODES = 2**15 + 1
# A moment counts as infinite if the last 10 powers of ten hold this share of it.
_FAR = 1e20
_TAIL_SHARE = 1e-3
_MOST_ATOMS = 2**22
_AGREEMENT = 0.02


def mean_and_variance(law: td.Distribution) -> tuple[Tensor, Tensor]:
    """Both differentiable. The variance is infinite or NaN where there is none."""
    if isinstance(law, MaskedDistribution):
        return mean_and_variance(law.base_dist)
    if isinstance(law, TruncatedPolyaGamma):
        # Its draws only approximate its density, and their variance is 3% off.
        raise NotImplementedError
    if isinstance(law, td.StudentT):
        # Torch's own formulas index by masks, which makes a GPU wait.
        return law.loc, (law.scale.square() * law.df / (law.df - 2)).where(law.df > 2, math.inf)
    if isinstance(law, td.MixtureSameFamily):
        shares = law.mixture_distribution.probs
        means, variances = mean_and_variance(law.component_distribution)
        mean = (shares * means).sum(-1)
        return mean, (shares * (variances + (means - mean[..., None]).square())).sum(-1)
    # Torch gives NaN for a Categorical, whose values it takes for labels, and circular moments for a VonMises.
    if not isinstance(law, td.Categorical | td.VonMises):
        with contextlib.suppress(NotImplementedError):
            return law.mean, law.variance
    nodes, weights = _quadrature(law)
    mean = (weights * nodes).sum(0)
    return mean, _moment(nodes - mean, weights, 2)


def skewness_and_kurtosis(law: td.Distribution) -> tuple[Tensor, Tensor]:
    """The skewness and the excess kurtosis of a law with float64 parameters and a finite variance."""
    if isinstance(law, MaskedDistribution):
        return skewness_and_kurtosis(law.base_dist)
    if isinstance(law, td.StudentT):
        return 0 * law.df.where(law.df > 3, math.nan), (6 / (law.df - 4)).where(law.df > 4, math.inf)
    if isinstance(law, td.Gamma):
        return 2 / law.concentration.sqrt(), 6 / law.concentration
    if isinstance(law, td.Poisson):
        return law.rate.rsqrt(), 1 / law.rate
    if isinstance(law, td.LogNormal):
        spread = law.scale.square().exp()
        return (spread + 2) * (spread - 1).sqrt(), spread**4 + 2 * spread**3 + 3 * spread**2 - 6
    if isinstance(law, td.Beta):
        a, b = law.concentration1, law.concentration0
        skewness = 2 * (b - a) * ((a + b + 1) / (a * b)).sqrt() / (a + b + 2)
        return skewness, (1.5 * (a + b + 2) * skewness**2 - 6) / (a + b + 3)
    if isinstance(law, td.MixtureSameFamily):
        return _of_mixture(law)
    try:
        nodes, weights = _quadrature(law)
    except RuntimeError:
        # The density is missing, or cannot be taken in float64.
        return law.mean * math.nan, law.mean * math.nan
    centred = nodes - (weights * nodes).sum(0)
    second, third, fourth = (_moment(centred, weights, order) for order in (2, 3, 4))
    # Nodes that miss the variance, as those of a density beside an atom do, say nothing of the shape.
    second = second.where((second / mean_and_variance(law)[1] - 1).abs() < _AGREEMENT, math.nan)
    return third / second**1.5, fourth / second**2 - 3


def _of_mixture(law: td.MixtureSameFamily) -> tuple[Tensor, Tensor]:
    parts, shares = law.component_distribution, law.mixture_distribution.probs
    (means, variances), (skewness, kurtosis) = mean_and_variance(parts), skewness_and_kurtosis(parts)
    offsets, thirds = means - (shares * means).sum(-1, keepdim=True), skewness * variances**1.5
    second = (shares * (variances + offsets**2)).sum(-1)
    third = (shares * (thirds + 3 * offsets * variances + offsets**3)).sum(-1)
    fourths = (kurtosis + 3) * variances**2 + 4 * offsets * thirds + 6 * offsets**2 * variances + offsets**4
    fourth = (shares * fourths.where(kurtosis < math.inf, kurtosis)).sum(-1)
    return third / second**1.5, fourth / second**2 - 3


def _moment(centred: Tensor, weights: Tensor, order: int) -> Tensor:
    terms = weights * centred**order
    far = centred.abs() > _FAR * (weights * centred.abs().clamp(max=1e300) ** 0.1).sum(0) ** 10
    settled = (terms.abs() * far).sum(0) <= _TAIL_SHARE * terms.abs().sum(0)
    return terms.sum(0).where(settled, math.inf if order % 2 == 0 else math.nan)


def _quadrature(law: td.Distribution) -> tuple[Tensor, Tensor]:
    """Nodes and weights `(n, *batch)` that integrate against the law."""
    if isinstance(law, td.TransformedDistribution):
        nodes, weights = _quadrature(law.base_dist)
        for transform in law.transforms:
            nodes = transform(nodes)
        return nodes, weights
    if isinstance(law, Empirical):
        return law.enumerate_support().movedim(-1, 0), law.log_weights.softmax(-1).movedim(-1, 0)
    nodes, log_weights = _atoms(law) if is_discrete(law) else _density_nodes(law)
    weights = log_weights.nan_to_num(-math.inf, -math.inf, -math.inf).softmax(0)
    # Nodes without weight go where no transform or power overflows.
    heaviest = nodes.expand_as(weights).gather(0, weights.argmax(0, keepdim=True))
    return nodes.where(weights > 0, heaviest), weights


def _atoms(law: td.Distribution) -> tuple[Tensor, Tensor]:
    if law.has_enumerate_support:
        atoms = law.enumerate_support()
        return atoms.double(), law.log_prob(atoms).double()
    count = float((law.mean + 100 * law.stddev).detach().max()) + 200
    if not count < _MOST_ATOMS:
        raise NotImplementedError
    atoms = torch.arange(int(count), dtype=torch.float64, device=law.mean.device)
    atoms = atoms.reshape(-1, *[1] * len(law.batch_shape)) + (bounds(law)[0] or 0)
    return atoms, law.log_prob(atoms)


def _density_nodes(law: td.Distribution) -> tuple[Tensor, Tensor]:
    low, high = bounds(law)
    onto = td.biject_to(interval(low, high))
    try:
        mean, spread = law.mean.detach(), law.stddev.detach()
    except NotImplementedError:
        mean, spread = _pilot_moments(law)
    t = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=mean.device)
    t = t.reshape(-1, *[1] * len(law.batch_shape))
    if low is None and high is None:
        centre, width, limit = mean.nan_to_num(0, 0, 0), spread.nan_to_num(1, 1), math.inf
    else:
        # The map onto the support is exponential already, and must stop before it rounds onto an end.
        centre, t = onto.inv(mean).detach().nan_to_num(0, 0, 0), t / 5
        slope = onto.log_abs_det_jacobian(centre, mean).exp()
        width = (spread / slope).detach().nan_to_num(1, 1).clamp(max=1)
        limit = 30 if low is not None and high is not None else 100
    free = centre + width * t.sinh()
    held = free.clamp(-limit, limit)
    nodes = onto(held)
    log_weights = law.log_prob(nodes) + onto.log_abs_det_jacobian(held, nodes) + t.cosh().log()
    return nodes, log_weights.where(held == free, -math.inf)


def _pilot_moments(law: td.Distribution) -> tuple[Tensor, Tensor]:
    """Roughly where a law that states no moments lies, from draws that leave the generators as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        draws = law.sample(torch.Size([256])).double()
    centre = draws.median(0).values
    return centre, (draws - centre).abs().median(0).values
