"""`sample`, `paths` and the ready models under Pyro's own handlers."""

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.autoname import name_count, scope
from pyro.infer import Predictive, Trace_ELBO, autoguide
from pyro.infer.reparam import HaarReparam, LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from pyro.nn.module import to_pyro_module_

import torchrf as rf
from tests.pyro.helpers import potential_of, small_field
from torchrf.pyro import models, paths, sample

X, Y = torch.linspace(0, 1, 4), torch.tensor([0.1, 0.8, -0.7, -0.2])


@pytest.fixture(scope="module")
def field():
    base = rf.MaternKernel(lengthscale=0.4, lengthscale_prior=gpytorch.priors.UniformPrior(0.3, 0.5))
    return small_field(rf.scaled(base, 1.0))


def model(field):
    level = pyro.param("level", torch.tensor(1.0))
    f = sample("f", field, {"outputscale": level * pyro.sample("variance", dist.LogNormal(0.0, 0.3))})
    with pyro.plate("data", 4):
        values = f(X)
        pyro.sample("y", dist.Normal(values, 1.0), obs=Y)
    return values


def ones(field):
    return {"f": torch.ones(field.num_coefficients)}


def replayed(field):
    return poutine.replay(model, poutine.trace(poutine.block(model, expose=["variance"])).get_trace(field))


HANDLERS = {
    "scope": lambda field: scope(model, prefix="a"),
    "scopes": lambda field: scope(scope(model, prefix="b"), prefix="a"),
    "name_count": lambda field: name_count(model),
    "condition": lambda field: poutine.condition(model, {"variance": torch.tensor(2.0)}),
    "condition_f": lambda field: poutine.condition(model, ones(field)),
    "do": lambda field: poutine.do(model, ones(field)),
    "substitute": lambda field: poutine.substitute(model, {"level": torch.tensor(3.0)}),
    "replay": replayed,
    "hide": lambda field: poutine.block(model, hide=["y"]),
    "expose": lambda field: poutine.block(model, expose=["f", "f_lengthscale", "variance", "y"]),
    "expose_types": lambda field: poutine.block(model, expose_types=["sample", "observe"]),
    "mask": lambda field: poutine.mask(model, mask=False),
    "scale": lambda field: poutine.scale(model, scale=3.0),
    "decentred": lambda field: poutine.reparam(model, {"f": LocScaleReparam(0.0)}),
    "haar": lambda field: poutine.reparam(model, {"f": HaarReparam()}),
}


def draws_of(model, *args):
    """Three draws of the latent sites, and what the model returned for them."""
    traces = [poutine.trace(model).get_trace(*args) for _ in range(3)]
    sites = poutine.util.prune_subsample_sites(traces[0]).stochastic_nodes
    *values, returned = (
        torch.stack([t.nodes[site]["value"] for t in traces]) for site in [*sites, "_RETURN"]
    )
    return dict(zip(sites, values, strict=True)), returned


@pytest.mark.parametrize("handler", HANDLERS)
def test_paths_are_those_that_the_model_drew(field, handler):
    handled = HANDLERS[handler](field)
    draws, expected = draws_of(handled, field)
    torch.testing.assert_close(paths("f", handled, draws, field)(X), expected)


@pytest.mark.parametrize("handler", sorted(set(HANDLERS) - {"replay"}))
def test_vectorised_particles_give_the_same_elbo(field, handler):
    handled = HANDLERS[handler](field)
    guide = autoguide.AutoDelta(handled, init_loc_fn=autoguide.init_to_sample)
    one = Trace_ELBO().loss(handled, guide, field)
    many = Trace_ELBO(3, max_plate_nesting=1, vectorize_particles=True).loss(handled, guide, field)
    assert many == pytest.approx(one, rel=1e-5)


def test_a_hidden_site_leaves_the_particles_of_the_parameters_in_place(field):
    with pyro.plate("particles", 3, dim=-2):
        assert poutine.block(model, hide=["f"])(field).shape == (3, 4)


def test_functions_that_share_a_name_are_found_by_their_sites(field):
    def scoped():
        return torch.stack([scope(model, prefix=prefix)(field) for prefix in "ab"])

    counted = name_count(lambda: torch.stack([model(field), model(field)]))
    for twice, sites in ((counted, ["f", "f__1"]), (scoped, ["a/f", "b/f"])):
        draws, expected = draws_of(twice)
        for index, site in enumerate(sites):
            torch.testing.assert_close(paths(site, twice, draws)(X), expected[:, index])
    with pytest.raises(ValueError, match=r"choose one of \['a/f', 'b/f'\]"):
        paths("f", scoped, draws)


def test_a_replayed_site_needs_no_draws(field):
    handled = replayed(field)
    draws, expected = draws_of(handled, field)
    del draws["variance"]
    torch.testing.assert_close(paths("f", handled, draws, field)(X), expected)


def test_a_pyro_module_holds_a_field(field):
    class Part(PyroModule):
        def __init__(self):
            super().__init__()
            self.field, self.variance = field, PyroSample(dist.LogNormal(0.0, 0.3))

        def forward(self):
            return sample(self._pyro_get_fullname("f"), self.field, {"outputscale": self.variance})(X)

    whole = PyroModule[torch.nn.ModuleDict]({"part": Part()})
    draws, expected = draws_of(whole["part"])
    torch.testing.assert_close(paths("part.f", whole["part"], draws)(X), expected)


@pytest.mark.parametrize("handler", ["scope", "decentred"])
def test_a_renamed_site_lets_a_chain_diverge(field, handler):
    start, evaluate = potential_of(HANDLERS[handler](field), field)
    _, energy = evaluate({site: value + 1e3 * ("variance" in site) for site, value in start.items()})
    assert not energy.isfinite()


def test_ready_models_can_share_a_model_under_scopes(field):
    def both():
        scope(models.regression, prefix="a")(field, X, noise=1e-10)
        scope(models.classification, prefix="b")(field, X[:3])

    draws = Predictive(both, num_samples=3, parallel=True)()
    torch.testing.assert_close(paths("a/f", both, draws)(X), draws["a/y"], atol=1e-3, rtol=0)
    assert paths("b/f", both, draws).shape == (3,)


def test_paths_refuse_a_field_that_the_model_changes():
    field = small_field(rf.scaled(rf.MaternKernel(lengthscale=0.4), 1.0))

    def changing():
        field.kernel.outputscale = pyro.sample("variance", dist.LogNormal(0.0, 0.3))
        return sample("f", field)(X)

    with pytest.raises(ValueError, match="params="):
        paths("f", changing, draws_of(changing)[0])


def test_a_pyro_sample_inside_the_field_is_refused():
    field = small_field(rf.scaled(rf.MaternKernel(lengthscale=0.4), 1.0), mean=gpytorch.means.ConstantMean())
    draws = {"f": torch.zeros(2, field.num_coefficients)}
    to_pyro_module_(field.mean)
    field.mean.raw_constant = PyroSample(dist.Normal(0.0, 1.0))
    with pytest.raises(ValueError, match=r"mean\.raw_constant is a PyroSample"):
        paths("f", lambda: sample("f", field), draws)
    # Recursing would convert the one Softplus module that all of GPyTorch shares.
    to_pyro_module_(field.kernel, recurse=False)
    field.kernel.raw_outputscale = PyroSample(dist.Normal(0.0, 1.0))
    with pytest.raises(ValueError, match="raw_outputscale is a PyroSample"):
        sample("f", field)
