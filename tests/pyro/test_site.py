import functools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoNormal
from scipy import stats
from torch.distributions import biject_to

import torchrf as rf
from tests.pyro.helpers import potential_of, run_nuts, small_field
from torchrf.expansions import ranking
from torchrf.pyro import paths, sample


def traced(field, **options):
    trace = poutine.trace(lambda: sample("f", field, **options)).get_trace()
    return trace.nodes["f"], trace.nodes["_RETURN"]["value"]


def gamma(shape):
    return stats.gamma(shape, loc=-math.sqrt(shape), scale=shape**-0.5)


BETA_SD, LOGNORMAL = stats.beta(2, 3).std(), stats.lognorm(0.5)
LAWS = {
    "normal": (lambda: "normal", stats.norm()),
    "uniform": (lambda: "uniform", stats.uniform(-math.sqrt(3), 2 * math.sqrt(3))),
    "laplace": (lambda: "laplace", stats.laplace(scale=math.sqrt(0.5))),
    "student": (lambda: dist.StudentT(5.0, 1.0, 3.0), stats.t(5, scale=math.sqrt(3 / 5))),
    "gamma": (lambda: torch.distributions.Gamma(3.0, 7.0), gamma(3)),
    "exponential": (lambda: dist.Exponential(2.0), stats.expon(loc=-1)),
    "beta": (lambda: dist.Beta(2.0, 3.0), stats.beta(2, 3, loc=-0.4 / BETA_SD, scale=1 / BETA_SD)),
    "lognormal": (
        lambda: dist.LogNormal(0.0, 0.5),
        stats.lognorm(0.5, loc=-LOGNORMAL.mean() / LOGNORMAL.std(), scale=1 / LOGNORMAL.std()),
    ),
}


@pytest.mark.parametrize("law", LAWS)
def test_site_has_the_laws_density_and_support(double, law):
    make, reference = LAWS[law]
    site, _ = traced(small_field(coefficients=make()))
    z, fn = site["value"], site["fn"]
    assert float(fn.log_prob(z)) == pytest.approx(reference.logpdf(z.cpu()).sum(), rel=1e-9)
    assert torch.autograd.gradcheck(fn.log_prob, z.clone().requires_grad_())
    ends = biject_to(fn.support)(torch.tensor([-30.0, 30.0])[:, None].expand(2, len(z)))[:, 0]
    np.testing.assert_allclose(ends.clamp(-20, 20).cpu(), np.clip(reference.support(), -20, 20), atol=1e-9)


@functools.cache
def field_by(method, domain):
    domain = {"box": rf.Box(0, 1), "grid": rf.Grid(7), "points": torch.linspace(0, 1, 7)}[domain]
    kernel = rf.MaternKernel(nu=1.5, lengthscale=0.25)
    return rf.RandomField(kernel, domain, method=method, tol=5e-3, ranges={"lengthscale": (0.2, 0.3)})


@pytest.mark.parametrize(
    ("method", "domain"),
    [
        ("newton", "box"),
        ("fft", "box"),
        ("fft", "grid"),
        pytest.param("karhunen_loeve", "box", marks=pytest.mark.slow),
        ("convolution", "box"),
        ("haar", "box"),
        *((method, "points") for method in ("cholesky", "eigen")),
        *(
            pytest.param(method, "points", marks=pytest.mark.slow)
            for method in ("chebyshev", "lanczos", "cg", "gradient_scan")
        ),
    ],
)
@pytest.mark.parametrize("jit", [False, True], ids=["eager", "jit"])
def test_every_fixed_basis_gives_nuts_the_true_gradient(double, method, domain, jit):
    field, x, y = field_by(method, domain), torch.linspace(0, 1, 7), torch.randn(7)

    def model():
        f = sample("f", field, {"lengthscale": pyro.sample("ell", dist.Uniform(0.2, 0.3))})
        pyro.sample("y", dist.Normal(f(x), 1.0).to_event(1), obs=y)

    def by_hand(point):
        z, share = point["f"], point["ell"].sigmoid()
        residual = field.path(z, {"lengthscale": 0.2 + 0.1 * share})(x) - y
        constant = (len(z) + len(x)) * math.log(2 * math.pi) / 2
        return (z @ z + residual @ residual) / 2 + constant - (share * (1 - share)).log()

    start, potential = potential_of(model, jit=jit)
    potential(start)
    for ell in (-1.0, 0.3, 2.0):
        point = {"f": torch.randn(field.num_coefficients), "ell": torch.tensor(ell)}
        gradients, value = potential(point)
        step = {name: 1e-4 * torch.randn_like(part) for name, part in point.items()}
        ahead, behind = (
            by_hand({name: point[name] + sign * step[name] for name in point}) for sign in (1, -1)
        )
        slope = sum((gradients[name] * step[name]).sum() for name in point)
        assert float(value) == pytest.approx(float(by_hand(point)), rel=1e-3)
        assert float(slope) == pytest.approx(float(ahead - behind) / 2, rel=1e-2)


@functools.cache
def ranged_field():
    return small_field(rf.scaled(rf.MaternKernel(lengthscale=0.4), 1.0), ranges={"lengthscale": (0.2, 0.6)})


@given(st.floats(0.2, 0.6), st.floats(0.1, 10.0))
def test_path_is_the_fields_at_the_sites_value(lengthscale, variance):
    field = ranged_field()
    params, x = {"lengthscale": lengthscale, "outputscale": variance}, torch.rand(5)
    site, f = traced(field, params=params)
    assert isinstance(f, rf.Path)
    torch.testing.assert_close(f(x), field.path(site["value"], params)(x))


def test_site_follows_the_fields_dtype(dtype):
    site, f = traced(rf.RandomField(rf.MaternKernel(), rf.Grid((5, 4), dtype=dtype), coefficients="laplace"))
    assert site["value"].dtype == f.values().dtype == dtype


@pytest.mark.parametrize("method", ["fft", "newton"])
def test_density_is_smooth_in_every_parameter(double, method):
    kernel = rf.scaled(rf.MaternKernel(nu=3.0, lengthscale=0.3, learn_nu=True), 1.0)
    ranges = {"lengthscale": (0.29, 0.31), "nu": (2.95, 3.15)}
    field, x = (
        small_field(kernel, method=method, ranges=ranges, derivatives=1, tol=1e-2),
        torch.tensor([0.3, 0.6]),
    )
    z = torch.randn(field.num_coefficients)

    def model(lengthscale, variance, nu, df):
        params = {"lengthscale": lengthscale, "outputscale": variance, "nu": nu}
        f = sample("f", field, params, coefficients=dist.StudentT(df))
        seen = f(x) + f(x, rf.Partial((1,))) + f(x, rf.Average([-0.1, 0.1]))
        pyro.sample("y", dist.Normal(seen, 1.0).to_event(1), obs=x)

    def density(*values):
        return poutine.trace(poutine.condition(model, {"f": z})).get_trace(*values).log_prob_sum()

    with pyro.validation_enabled(False):
        assert torch.autograd.gradcheck(
            density, [torch.tensor(v, requires_grad=True) for v in (0.3, 2.0, 3.1, 4.0)]
        )


def test_a_law_on_the_call_overrides_the_fields(double):
    site, _ = traced(small_field(coefficients="uniform"), coefficients=dist.StudentT(5.0))
    expected = LAWS["student"][1].logpdf(site["value"].cpu()).sum()
    assert float(site["fn"].log_prob(site["value"])) == pytest.approx(expected)


@pytest.mark.parametrize("jit", [False, True], ids=["eager", "jit"])
def test_the_support_follows_a_latent_gamma_shape(double, jit):
    field, seen = small_field(), {}

    def model():
        shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
        seen["z"] = sample("f", field, coefficients=dist.Gamma(shape, 1.0)).coefficients

    _, potential = potential_of(model, jit=jit)
    free = torch.linspace(-20, 2, field.num_coefficients)
    for shape in (0.3, 9.0):
        _, value = potential({"shape": torch.tensor(shape).log(), "f": free})
        expected = stats.norm.logpdf(math.log(shape)) + stats.loggamma(shape).logpdf(free.cpu()).sum()
        assert -float(value) == pytest.approx(expected)
        if not jit:
            torch.testing.assert_close(seen["z"].detach(), (free.exp() - shape) / math.sqrt(shape))


@pytest.mark.parametrize("law", ["rademacher", dist.Poisson(3.0)], ids=["rademacher", "poisson"])
def test_discrete_laws_draw_from_the_prior_but_refuse_gradients(law):
    field = small_field(coefficients=law)

    def model():
        sample("f", field)

    z = Predictive(model, num_samples=1000, parallel=True)()["f"]
    assert len(z.unique()) < 20
    assert abs(z.mean()) < 4 / math.sqrt(z.numel()) and abs(z.var() - 1) < 7 / math.sqrt(z.numel())
    with pytest.raises(ValueError, match=r"discrete.*NUTS"):
        run_nuts(model)
    with pytest.raises(ValueError, match="discrete"):
        AutoNormal(model)()


@pytest.mark.parametrize("jit", [False, True], ids=["eager", "jit"])
@pytest.mark.parametrize("latent", [False, True], ids=["fixed", "latent"])
def test_posterior_fields_are_priors(double, latent, jit):
    x, y = torch.tensor([0.2, 0.7]), torch.tensor([1.0, -1.0])
    posterior = rf.condition(rf.MaternKernel(lengthscale=0.4), rf.Observation(x, y))
    field = posterior.field(rf.Box(0, 1), ranges={"lengthscale": (0.3, 0.5)})

    def model():
        f = sample(
            "f", field, {"lengthscale": pyro.sample("ell", dist.Uniform(0.3, 0.5))} if latent else None
        )
        pyro.sample("more", dist.Normal(f([0.5]), 1.0).to_event(1), obs=torch.zeros(1))

    f = paths("f", model, run_nuts(model, nuts={"jit_compile": jit}).get_samples())
    torch.testing.assert_close(f(x), y.expand(5, 2), atol=1e-4, rtol=0)
    assert f([0.5]).std() > 1e-3


def test_a_random_basis_that_auto_chose_gives_way_to_a_fixed_one(monkeypatch):
    monkeypatch.setattr(ranking, "ON_SCATTERED_POINTS", -1.0)
    kernel, x = rf.MaternKernel(0.5, 0.3), torch.rand(30, 2)
    field = rf.RandomField(kernel, x)
    assert not field.expansion.fixed_basis
    sample("f", field)
    functions = field.path(torch.eye(field.num_coefficients)).values()
    torch.testing.assert_close(functions.T @ functions, kernel(x).to_dense(), atol=1e-3, rtol=0)


def test_unless_none_reaches_tol():
    field = rf.RandomField(rf.MaternKernel(0.5, 0.3), rf.Box([0] * 6, 1))
    with pytest.raises(ValueError, match="new basis"):
        sample("f", field)
    assert field.report.method == "fourier"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "fourier"}, "new basis.*'fft'"),
        ({"method": "turning_bands"}, "new basis.*'fft'"),
        ({"method": "lanczos", "iterations": 3}, "not linear.*'newton'"),
    ],
)
def test_methods_without_a_fixed_linear_basis_are_refused(options, message):
    field = rf.RandomField(rf.MaternKernel(), torch.rand(20, 2), **options)
    with pytest.raises(ValueError, match=message):
        sample("f", field)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda field: sample(field, "f"), TypeError, "name"),
        (lambda field: sample("f", field.kernel), TypeError, "RandomField"),
        (lambda field: sample("f", field, {"length": 1.0}), ValueError, "lengthscale"),
        (lambda field: sample("f", field, [1.0]), TypeError, "params"),
        (lambda field: sample("f", field, {"lengthscale": -1.0}), ValueError, "positive"),
        (lambda field: sample("f", field, coefficients=dist.Cauchy(0.0, 1.0)), ValueError, "variance"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(small_field())
