import math
import pickle

import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import distributions as td

from torchrf.coefficients import NormalInverseGaussianNoise, VarianceGammaNoise, as_law

CPU = torch.device("cpu")
F64 = torch.float64


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def nig(size, skew):
    return stats.norminvgauss(size * math.hypot(1, skew), size * skew)


CONTINUOUS = {
    "normal": ("normal", stats.norm()),
    "uniform": ("uniform", stats.uniform()),
    "laplace": ("laplace", stats.laplace()),
    "shifted laplace": (td.Laplace(3.0, 0.25), stats.laplace()),
    "student": (td.StudentT(9.0, 1.0, 3.0), stats.t(9)),
    "gamma": (dist.Gamma(2.5, 4.0), stats.gamma(2.5)),
    "exponential": (td.Exponential(0.125), stats.expon()),
    "beta": (td.Beta(2.0, 5.0), stats.beta(2, 5)),
    "lognormal": (td.LogNormal(1.0, 0.25), stats.lognorm(0.25)),
    "gumbel": (td.Gumbel(torch.tensor(100.0, dtype=F64), 2.0), stats.gumbel_r()),
    "weibull": (td.Weibull(3.0, 1.5), stats.weibull_min(1.5)),
    "half normal": (td.HalfNormal(2.0), stats.halfnorm()),
    "pareto": (td.Pareto(2.0, 12.0), stats.pareto(12)),
    "inverse gamma": (td.InverseGamma(12.0, 2.0), stats.invgamma(12)),
    "logistic": (dist.Logistic(1.0, 2.0), stats.logistic()),
    "reflected": (
        td.TransformedDistribution(td.Exponential(1.0), td.AffineTransform(1.0, -2.0)),
        stats.weibull_max(1),
    ),
    "nig": (NormalInverseGaussianNoise(8.0, 0.5).on_cells(0.25), nig(2, 0.5)),
    "variance gamma": (VarianceGammaNoise(4.0).on_cells(0.25), stats.laplace()),
}
DISCRETE = {
    "rademacher": ("rademacher", stats.bernoulli(0.5)),
    "poisson": (td.Poisson(1.5), stats.poisson(1.5)),
    "binomial": (td.Binomial(7, 0.25), stats.binom(7, 0.25)),
    "geometric": (td.Geometric(0.25), stats.geom(0.25)),
    "categorical": (td.Categorical(torch.ones(4)), stats.randint(0, 4)),
}
LAWS = CONTINUOUS | DISCRETE


@pytest.mark.parametrize("name", LAWS)
def test_skewness_and_kurtosis_are_scipys(name):
    spec, reference = LAWS[name]
    law = as_law(spec)
    assert (law.skewness, law.excess_kurtosis) == pytest.approx(reference.stats("sk"), abs=1e-4)


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_standardised_law(name, dtype):
    (spec, reference), count = LAWS[name], 70_000
    z = as_law(spec).sample((7, count // 7), dtype, CPU, seeded())
    assert (z.shape, z.dtype) == ((7, count // 7), dtype)
    for level in (-1.3, -0.45, 0.1, 0.9, 2.1):
        share = reference.cdf(reference.mean() + level * reference.std())
        assert abs((z <= level).double().mean() - share) <= 4.5 * math.sqrt(share * (1 - share) / count)


@pytest.mark.parametrize("name", LAWS)
def test_density_and_support(name):
    spec, reference = LAWS[name]
    law = as_law(spec)
    single, z = law.distribution(F64, CPU), law.sample((20,), F64, CPU, seeded())
    x = reference.mean() + reference.std() * z.numpy()
    wanted = (
        reference.logpmf(x.round()) if law.is_discrete else reference.logpdf(x) + math.log(reference.std())
    )
    assert single.log_prob(z).numpy() == pytest.approx(wanted, abs=1e-4)
    assert law.joint(20, F64, CPU).log_prob(z) == pytest.approx(wanted.sum(), abs=1e-3)
    assert single.support.is_discrete == law.is_discrete == (name in DISCRETE)
    if not law.is_discrete:
        ends = [
            getattr(single.support, "lower_bound", -math.inf),
            getattr(single.support, "upper_bound", math.inf),
        ]
        wanted = [(end - reference.mean()) / reference.std() for end in reference.support()]
        assert [float(end) for end in ends] == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("name", LAWS)
def test_generator_is_honoured_and_the_global_one_left_alone(name):
    law, generator, before = (
        pickle.loads(pickle.dumps(as_law(LAWS[name][0]))),
        seeded(),
        torch.get_rng_state(),
    )
    first, second = (law.sample((50,), F64, CPU, generator) for _ in range(2))
    assert torch.equal(first, law.sample((50,), F64, CPU, seeded()))
    assert not torch.equal(first, second)
    assert torch.equal(before, torch.get_rng_state())


def test_mixture_moments_match_integration():
    parts = td.Normal(torch.tensor([0.0, 3.0]), torch.tensor([0.5, 2.0]))
    law = as_law(td.MixtureSameFamily(td.Categorical(torch.tensor([0.75, 0.25])), parts))
    z = torch.linspace(-20, 20, 8001, dtype=F64)
    density = law.distribution(F64, CPU).log_prob(z).exp()
    moments = [float(torch.trapezoid(density * z**k, z)) for k in range(5)]
    assert moments == pytest.approx([1, 0, 1, law.skewness, law.excess_kurtosis + 3], abs=1e-6)


@pytest.mark.parametrize("source", [td.StudentT(3.5), td.Pareto(1.0, 3.5), td.InverseGamma(3.5, 1.0)])
def test_infinite_kurtosis_is_stated(source):
    assert as_law(source).excess_kurtosis == math.inf


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        (td.Cauchy(0.0, 1.0), ValueError, "finite variance"),
        (td.StudentT(2.0), ValueError, "finite variance"),
        (dist.Stable(1.5, 0.0), ValueError, "finite variance"),
        (td.TransformedDistribution(td.StudentT(5.0), td.ExpTransform()), ValueError, "finite variance"),
        (td.Bernoulli(1.0), ValueError, "positive"),
        (td.Dirichlet(torch.ones(3)), ValueError, "event shape"),
        ("cauchy", ValueError, "rademacher"),
        (td.Gamma, TypeError, "coefficients"),
    ],
)
def test_refusals(spec, error, message):
    with pytest.raises(error, match=message):
        as_law(spec)


FAMILIES = [
    lambda a: td.StudentT(a + 2),
    lambda a: td.Gamma(a, 2.0),
    lambda a: td.Beta(a, a + 1),
    lambda a: NormalInverseGaussianNoise(a, a / 9).on_cells(0.1),
    lambda a: VarianceGammaNoise(a, a / 9).on_cells(0.1),
]


@pytest.mark.parametrize("family", FAMILIES)
def test_latent_parameters_are_batched_and_differentiable(family):
    a = torch.tensor([1.5, 4.0], dtype=F64, requires_grad=True)
    z = torch.tensor([[-0.7, 0.2, 1.1], [0.4, -0.3, 0.9]], dtype=F64, requires_grad=True)
    joint = as_law(family(a)).joint(3, F64, CPU)
    assert (joint.batch_shape, joint.event_shape) == ((2,), (3,))
    assert joint.support.check(joint.expand((4, 2)).sample()).all()
    singly = [as_law(family(a[k])).distribution(F64, CPU).log_prob(z[k]).sum() for k in range(2)]
    torch.testing.assert_close(joint.log_prob(z), torch.stack(singly))
    assert torch.autograd.gradcheck(lambda a, z: as_law(family(a)).joint(3, F64, CPU).log_prob(z), (a, z))
    assert as_law(family(a)).sample((5, 2, 3), F64, CPU, None).shape == (5, 2, 3)
    with pytest.raises(ValueError, match="batch shape"):
        as_law(family(a)).sample((5, 3), F64, CPU, None)


@pytest.mark.parametrize("family", [VarianceGammaNoise, NormalInverseGaussianNoise])
@settings(max_examples=4, deadline=None, derandomize=True)
@given(size=st.floats(1.5, 200), skew=st.floats(-1, 1))
def test_levy_density_has_the_stated_moments(family, size, skew):
    law = family(size, skew).on_cells(1.0)
    z = torch.linspace(-40, 40, 8001, dtype=F64)
    density = law.distribution(F64, CPU).log_prob(z).exp()
    moments = [integrate.trapezoid(density * z**k, z) for k in range(5)]
    assert moments == pytest.approx([1, 0, 1, law.skewness, law.excess_kurtosis + 3], abs=1e-4)


@pytest.mark.parametrize("family", [VarianceGammaNoise, NormalInverseGaussianNoise])
def test_levy_cells_add_up_to_the_law_of_their_union(family, dtype):
    noise = family(3.0, 0.7)
    small = noise.on_cells(0.5 / 100).sample((8000, 100), dtype, CPU, seeded()).sum(1) / 10
    large = noise.on_cells(0.5).sample((8000,), dtype, CPU, seeded(1))
    assert stats.ks_2samp(small, large).pvalue > 1e-3


@pytest.mark.parametrize("arguments", [(0.0,), (math.nan,), (1.0, math.inf)])
def test_levy_parameters_are_checked(arguments):
    with pytest.raises(ValueError, match=r"intensity|skew"):
        VarianceGammaNoise(*arguments)


UNUSUAL = {
    "von Mises": lambda: td.VonMises(3.0, 0.5),
    "masked von Mises": lambda: dist.VonMises(0.0, 2.0).mask(True),
    "mixed von Mises": lambda: td.MixtureSameFamily(
        td.Categorical(torch.tensor([0.3, 0.7])),
        td.VonMises(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 3.0])),
    ),
    "zero-inflated": lambda: dist.ZeroInflatedPoisson(torch.tensor(3.0), gate=torch.tensor(0.3)),
    "empirical": lambda: dist.Empirical(torch.tensor([0.0, 1.0, 5.5]), torch.tensor([0.0, 1.0, 0.0])),
    "density only": lambda: dist.SkewLogistic(40.0, 0.1, 3.0),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_laws_whose_stated_moments_are_circular_or_missing(name):
    law = as_law(UNUSUAL[name]())
    z = law.sample((50_000,), F64, CPU, seeded())
    for order, moment in enumerate([0, 1, law.skewness, law.excess_kurtosis + 3], 1):
        assert abs((z**order).mean() - moment) < 5 * (z**order).std() / len(z) ** 0.5


def test_no_shape_is_claimed_for_an_atom_beside_a_density():
    law = as_law(dist.ZeroInflatedDistribution(dist.Normal(1.0, 1.0), gate=torch.tensor(0.3)))
    assert math.isnan(law.skewness)


def test_a_law_with_an_approximate_sampler_is_refused():
    with pytest.raises(ValueError, match="cannot be standardised"):
        as_law(dist.TruncatedPolyaGamma(torch.tensor(1.0)))


def test_a_large_normal_draw_is_normal_independent_and_seeded():
    def draw(generator=None):
        return as_law("normal").sample((3, 200_001), torch.float32, torch.device("cpu"), generator)

    torch.manual_seed(3)
    z, other = draw(), draw()
    assert stats.kstest(z.flatten().numpy(), "norm").pvalue > 0.01
    assert abs(int((z.abs() > 3).sum()) - 2 * stats.norm.sf(3) * z.numel()) < 160
    for values in (z.flatten().double(), z.flatten().double().square() - 1):
        correlations = torch.fft.irfft(torch.fft.rfft(values).abs().square(), len(values))
        assert (correlations[1:] / correlations[0]).abs().max() < 6 / len(values) ** 0.5
    torch.manual_seed(3)
    assert torch.equal(draw(), z) and (z * other).mean().abs() < 0.005
    own = torch.randn(3, 200_001, device="cpu", generator=torch.Generator().manual_seed(1))
    assert torch.equal(draw(torch.Generator().manual_seed(1)), own)
