import gpytorch
import numpy as np
import pyro
import pytest
import torch
from gpytorch import priors
from pyro import poutine
from pyro.infer import Predictive
from scipy import stats
from torch.distributions import biject_to

import torchrf as rf
from tests.pyro.helpers import run_nuts, small_field
from torchrf.pyro import paths, sample


def sites(field, params=None):
    nodes = poutine.trace(sample).get_trace("f", field, params).nodes
    return {name: site for name, site in nodes.items() if site["type"] == "sample"}, nodes["_RETURN"]["value"]


def matern(prior, **options):
    return rf.MaternKernel(lengthscale=0.4, lengthscale_prior=prior, **options)


def test_priors_become_sites_and_supply_their_range(double):
    kernel = gpytorch.kernels.ScaleKernel(
        matern(priors.UniformPrior(0.1, 0.5)), outputscale_prior=priors.GammaPrior(2.0, 3.0)
    )
    before, field, x = [value.clone() for value in kernel.parameters()], small_field(kernel), torch.rand(4)
    found, f = sites(field)
    assert set(found) == {"f", "f_lengthscale", "f_outputscale"}
    variance = found["f_outputscale"]["value"]
    assert found["f_lengthscale"]["value"].shape == variance.shape == ()
    expected = stats.gamma(2, scale=1 / 3).logpdf(float(variance))
    assert float(found["f_outputscale"]["fn"].log_prob(variance)) == pytest.approx(expected)
    params = {"lengthscale": found["f_lengthscale"]["value"], "outputscale": variance}
    torch.testing.assert_close(f(x), field.path(found["f"]["value"], params)(x))
    assert all(map(torch.equal, before, kernel.parameters()))
    assert set(sites(field, {"lengthscale": 0.3})[0]) == {"f", "f_outputscale"}


def test_parameters_that_share_a_name_get_their_full_one():
    field = small_field(matern(priors.UniformPrior(0.3, 0.5)) + matern(priors.UniformPrior(0.6, 0.9)))
    assert set(sites(field)[0]) == {"f", "f_kernels_0_lengthscale", "f_kernels_1_lengthscale"}


@pytest.mark.parametrize("jit", [False, True], ids=["eager", "jit"])
def test_one_lengthscale_per_axis_with_its_own_prior(jit):
    low, high = torch.tensor([0.3, 0.6]), torch.tensor([0.4, 0.9])
    kernel = rf.MaternKernel(lengthscale=[0.35, 0.7], lengthscale_prior=priors.UniformPrior(low, high))
    field, x = rf.RandomField(kernel, rf.Grid((3, 3)), method="cholesky"), torch.rand(3, 2)
    draws = run_nuts(sample, "f", field, nuts={"jit_compile": jit}).get_samples()
    lengths = draws["f_lengthscale"]
    assert lengths.shape == (5, 2) and ((low < lengths) & (lengths < high)).all()
    expected = field.path(draws["f"][3], {"lengthscale": lengths[3]})(x)
    torch.testing.assert_close(paths("f", sample, draws, "f", field)(x)[3], expected)


@pytest.mark.parametrize(
    ("prior", "constraint", "reference"),
    [
        (priors.NormalPrior(0.2, 0.3), None, stats.truncnorm(-2 / 3, np.inf, 0.2, 0.3)),
        (priors.UniformPrior(0.1, 0.9), gpytorch.constraints.Interval(0.25, 0.5), stats.uniform(0.25, 0.25)),
        (
            priors.SmoothedBoxPrior(0.25, 0.5, 1e-4),
            gpytorch.constraints.Interval(0.25, 0.5),
            stats.uniform(0.25, 0.25),
        ),
    ],
    ids=["normal", "uniform", "box"],
)
@pytest.mark.filterwarnings("ignore::torchrf.errors.AccuracyWarning")
def test_a_prior_is_cut_off_at_the_parameters_constraint(prior, constraint, reference):
    field = rf.RandomField(matern(prior, lengthscale_constraint=constraint), rf.Grid(3), method="cholesky")
    draws = Predictive(sample, num_samples=1000, parallel=True)("f", field)["f_lengthscale"]
    assert stats.kstest(draws.cpu(), reference.cdf).pvalue > 1e-3
    site = sites(field)[0]["f_lengthscale"]
    ends = biject_to(site["fn"].support)(torch.tensor([-30.0, 30.0]))
    np.testing.assert_allclose(ends.clamp(max=9).cpu(), np.minimum(reference.support(), 9), atol=1e-6)
    assert site["fn"].log_prob(site["value"]).shape == ()


def test_a_prior_is_found_by_what_it_measures_not_by_its_name():
    kernel = rf.MaternKernel(lengthscale=0.4)
    kernel.register_prior("belief", priors.UniformPrior(0.3, 0.5), "lengthscale")
    assert "f_lengthscale" in sites(small_field(kernel, ranges={"lengthscale": (0.3, 0.5)}))[0]


def test_a_prior_on_a_function_of_a_parameter_is_refused_unless_it_is_given():
    kernel = rf.MaternKernel(lengthscale=0.4)
    kernel.register_prior("log_prior", priors.NormalPrior(0.0, 1.0), lambda module: module.lengthscale.log())
    field = small_field(kernel)
    with pytest.raises(ValueError, match=r"log_prior.*lengthscale.*params="):
        sites(field)
    assert set(sites(field, {"lengthscale": 0.4})[0]) == {"f"}


@pytest.mark.parametrize("plated", [False, True])
def test_each_member_of_a_batch_has_its_own_draw(plated):
    field = small_field(matern(priors.UniformPrior(0.3, 0.5), batch_shape=torch.Size([3])))
    x = torch.rand(4)

    def model():
        with pyro.plate("members", 3) if plated else poutine.mask(mask=True):
            pyro.deterministic("values", sample("f", field)(x), event_dim=1 if plated else 2)

    draws = Predictive(model, num_samples=3, parallel=True)()
    assert draws["f_lengthscale"].shape == (3, 3) and len(draws["f_lengthscale"].unique()) == 9
    expected = field.path(draws["f"][1], {"lengthscale": draws["f_lengthscale"][1]})(x)
    torch.testing.assert_close(draws["values"][1], expected)
    torch.testing.assert_close(paths("f", model, draws)(x), draws["values"])
