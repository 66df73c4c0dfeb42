"""`BatchedMCMC` against dense solves, quadrature, closed forms, Pyro's NUTS and simulation-based calibration."""

import contextlib

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from pyro.infer import MCMC, Predictive
from pyro.ops.stats import effective_sample_size

import torchrf as rf
import torchrf.pyro
from tests.pyro.helpers import (
    Hierarchical,
    assert_moments,
    dense_posterior,
    matern,
    run_batched,
    run_nuts,
    small_field,
)
from tests.simulated import APPLE
from torchrf.pyro import BatchedMCMC, EllipticalSlice, LaplaceGuide, models
from torchrf.pyro._statistics import mixing

too_short = pytest.mark.filterwarnings("ignore:the draws may not represent")


def normal_mean(y=1.0):
    pyro.sample("y", dist.Normal(pyro.sample("a", dist.Normal(0.0, 1.0)), 1.0), obs=torch.tensor(y))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.needs_float64
def test_precise_data_match_a_dense_solve(dtype):
    torch.set_default_dtype(dtype)
    x, scale = 1e3 * torch.rand(100), 50.0
    y = scale * (torch.sin(x[:70] / 100) + 0.03 * torch.randn(70))
    kernel = rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=100.0), scale**2)
    field, noise = rf.RandomField(kernel, x[:, None], method="cholesky"), (0.03 * scale) ** 2
    draws = run_batched(lambda: models.regression(field, x[:70], y, noise=noise)).get_samples()
    assert draws["f"].dtype == dtype
    expected = dense_posterior(scale**2 * matern(x, x, 100.0), y, noise)
    assert_moments(field.path(draws["f"]).values(), *expected, within=0.12)


@too_short
@pytest.mark.needs_float64
def test_hyperparameters_match_quadrature():
    model = Hierarchical()
    model.assert_matches(run_batched(model, num_chains=64, draws=60).get_samples(), within=0.1)


@too_short
def test_supports_that_depend_on_other_sites_and_long_normal_sites():
    def model():
        top = pyro.sample("top", dist.Gamma(4.0, 1e-3))
        pyro.sample("below", dist.Uniform(0.0, top))
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        pyro.sample("counts", dist.Multinomial(9, weights), obs=torch.tensor([1.0, 3.0, 5.0]))
        with pyro.plate("effects", 20):
            pyro.sample("y", dist.Normal(pyro.sample("e", dist.Normal(5.0, 2.0)), 2.0), obs=torch.ones(20))

    draws, weights = (
        run_batched(model, num_chains=64, draws=60).get_samples(),
        dist.Dirichlet(torch.tensor([2.0, 4, 6])),
    )
    assert_moments(draws["top"], 4e3, 2e3, within=0.1)
    assert_moments(draws["below"] / draws["top"], 0.5, 12**-0.5, within=0.1)
    assert_moments(draws["weights"], weights.mean, weights.stddev, within=0.1)
    assert_moments(draws["e"], 3.0, 2**0.5, within=0.1)


@too_short
@pytest.mark.parametrize("law", ["laplace", "uniform"])
def test_other_laws_match_importance_sampling(law):
    x, y = torch.tensor([0.0, 0.5, 1.0]), torch.tensor([2.0, 0.0, -1.0])
    field = rf.RandomField(rf.MaternKernel(lengthscale=0.3), x[:, None], method="cholesky", coefficients=law)
    prior = field.sample((200_000,)).values()
    weights = dist.Normal(prior, 0.7).log_prob(y).sum(1).softmax(0)
    draws = run_batched(lambda: models.regression(field, x, y, noise=0.49), num_chains=64).get_samples()
    mean = weights @ prior
    assert_moments(field.path(draws["f"]).values(), mean, (weights @ (prior - mean) ** 2).sqrt(), within=0.07)


def test_nan_in_one_chain_spoils_no_other():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.factor("wall", 0 * (1 - a).sqrt())

    with pytest.warns(UserWarning, match="diverged"):
        mcmc = run_batched(model, num_chains=64)
    cut = scipy.stats.truncnorm(-40, 1)
    assert_moments(mcmc.get_samples()["a"], cut.mean(), cut.std(), within=0.07)
    assert sum(map(len, mcmc.diagnostics()["divergences"].values())) > 0


@too_short
def test_a_parameter_outside_its_range_warns_once_and_the_chains_go_on():
    field = small_field(ranges={"lengthscale": (0.39, 0.4)})

    def model():
        lengthscale = pyro.sample("lengthscale", dist.LogNormal(-0.9, 0.1))
        torchrf.pyro.sample("f", field, {"lengthscale": lengthscale})

    with pytest.warns(rf.AccuracyWarning, match="left its range") as caught:
        draws = run_batched(model, draws=40, warmup=20).get_samples()
    assert sum(issubclass(w.category, rf.AccuracyWarning) for w in caught) == 1
    assert_moments(draws["lengthscale"].log(), -0.9, 0.1, within=0.2)


@too_short
def test_a_model_that_cannot_be_batched_runs_chain_by_chain():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.factor("tilt", 2 * a if a > -9 else a)

    with pytest.warns(UserWarning, match="branches on a latent value.*chain by chain"):
        draws = run_batched(model, num_chains=4, draws=70, warmup=10).get_samples()
    assert_moments(draws["a"], 2.0, 1.0, within=0.2)


def test_warns_of_chains_that_disagree():
    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("a", dist.Normal(0.0, 3.0)) ** 2, 0.01), obs=torch.tensor(9.0)
        )

    start = {"a": torch.tensor([-3.0, 3.0, -3.0, 3.0])}
    with pytest.warns(UserWarning, match="R-hat is .* for site 'a'; the effective sample size") as caught:
        run_batched(model, num_chains=4, draws=20, warmup=0, initial_params=start, max_tree_depth=1)
    assert caught[0].filename != contextlib.__file__


@too_short
@pytest.mark.filterwarnings("ignore:More chains")
def test_draws_serve_pyro_arviz_and_paths(capsys):
    import arviz

    field, x = small_field(tol=1e-5), torch.rand(5)
    mcmc = BatchedMCMC(models.regression, num_samples=6, warmup_steps=6, num_chains=12)
    with pytest.raises(RuntimeError, match="run"):
        mcmc.get_samples()
    mcmc.run(field, x, y=x)
    mcmc.summary()
    printed = capsys.readouterr()
    assert "12/12" in printed.err and "divergences=" in printed.err
    assert all(word in printed.out for word in ("noise_scale", "r_hat", "n_eff", "Number of divergences"))
    draws, grouped = mcmc.get_samples(), mcmc.get_samples(group_by_chain=True)
    assert grouped["f"].shape == (12, 6, field.num_coefficients) and mcmc.get_samples(3)[
        "noise_scale"
    ].shape == (3,)
    assert Predictive(models.regression, draws, parallel=True)(field, x)["y"].shape == (72, 5)
    assert torchrf.pyro.paths("f", models.regression, grouped, field, x).shape == (12, 6)
    mcmc._diverged[:], mcmc._diverged[10, 2] = False, True
    data = arviz.from_pyro(mcmc)
    assert data.log_likelihood["y"].shape == (12, 6, 5) and data.sample_stats["diverging"][10, 2]
    assert mcmc.diagnostics()["f"]["r_hat"].shape == (field.num_coefficients,)


@too_short
@pytest.mark.parametrize("chains", [1, 3])
def test_a_seed_repeats_a_run_and_ctrl_c_keeps_its_start(chains):
    def interrupt(kernel, samples, stage, i):
        if (stage, i) == ("Sample", 4):
            raise KeyboardInterrupt

    def run(seed, **options):
        pyro.set_rng_seed(seed)
        return run_batched(normal_mean, draws=8, warmup=20, num_chains=chains, **options)

    whole = run(1).get_samples(group_by_chain=True)["a"]
    with pytest.warns(UserWarning, match="first 5 of 8 draws"):
        cut = run(1, hook_fn=interrupt)
    assert cut.num_samples == 5 and torch.equal(cut.get_samples(group_by_chain=True)["a"], whole[:, :5])
    assert not torch.equal(run(2).get_samples(group_by_chain=True)["a"], whole)


@pytest.mark.parametrize("chains", [1, 4])
def test_effective_sample_size_is_pyros(chains):
    draws = torch.randn(chains, 101, 3, 2).cumsum(1)
    torch.testing.assert_close(mixing(draws)[0], effective_sample_size(draws), rtol=1e-3, atol=0)


def discrete():
    pyro.sample("switch", dist.Bernoulli(0.5))


def discrete_law():
    torchrf.pyro.sample("switch", small_field(coefficients="rademacher"))


def subsampled():
    with pyro.plate("rows", 10, subsample_size=3):
        normal_mean()


def all_observed():
    pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.ones(()))


def random():
    normal_mean(float(torch.randn(())))


@pytest.mark.parametrize(
    "infer",
    [
        lambda model: run_batched(model),
        lambda model: LaplaceGuide(model).fit(),
        lambda model: MCMC(EllipticalSlice(model), 2, disable_progbar=True).run(),
    ],
    ids=["batched", "laplace", "slice"],
)
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (discrete, "'switch' is discrete"),
        (discrete_law, "'switch' is discrete"),
        (subsampled, "'rows' is subsampled"),
        (all_observed, "no latent site.*'y'"),
        (lambda: normal_mean(torch.nan), "site 'y' is nan"),
        (random, "'y' differs between two runs"),
    ],
)
def test_errors_name_the_site(infer, model, message):
    with pytest.raises(ValueError, match=message):
        infer(model)
    assert not pyro.poutine.runtime._PYRO_STACK


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_chains": 0}, "num_chains"),
        ({"target_accept_prob": 1.0}, "below 1"),
        ({"save_params": ["b"]}, "'b' is not one of"),
        ({"initial_params": {"a": torch.zeros(3)}}, "first axis"),
        ({"initial_params": {"b": torch.zeros(16)}}, "'b' is not one of"),
        ({"initial_params": {"a": torch.zeros(16, 2)}}, "must have shape"),
        ({"initial_params": {"a": torch.full((16,), torch.nan)}}, "site 'a' is nan"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run_batched(normal_mean, **options)


@pytest.mark.slow
@too_short
@pytest.mark.needs_float64
def test_matches_a_long_run_of_nuts():
    model = Hierarchical()
    ours = run_batched(model, draws=300, warmup=100).get_samples()
    theirs = run_nuts(
        model, draws=700, warmup=100, nuts={"max_tree_depth": 6, "jit_compile": True}
    ).get_samples()
    model.assert_matches(ours, within=0.08)
    for name, draws in theirs.items():
        assert_moments(ours[name], draws.mean(0), draws.std(0), within=0.2)


@pytest.mark.slow
@too_short
@pytest.mark.parametrize("law", ["normal", "laplace"])
def test_simulation_based_calibration(law):
    """Data from the prior make the truth's rank among the posterior draws uniform (Talts and others, 2018)."""
    kernel, grid = rf.scaled(rf.MaternKernel(nu=1.5, lengthscale=0.2), 1.0), rf.Grid(12)
    field = rf.RandomField(
        kernel, grid, coefficients=law, method="cholesky", ranges={"lengthscale": (0.1, 0.4)}
    )

    def model(y=None):
        params = {
            "lengthscale": pyro.sample("lengthscale", dist.Uniform(0.1, 0.4)),
            "outputscale": pyro.sample("variance", dist.LogNormal(-0.5, 0.4)),
        }
        f = pyro.deterministic("values", torchrf.pyro.sample("f", field, params).values(), event_dim=1)
        likelihood = (dist.Poisson(2 * f.exp()) if law == "normal" else dist.Normal(f, 0.5)).to_event(1)
        y = pyro.sample("y", likelihood, obs=y)
        return params["lengthscale"], params["outputscale"], f, y, likelihood.log_prob(y)

    ranks = []
    for _ in range(40):
        *truth, y, fit = model()
        last = run_batched(model, y, draws=5, warmup=30, num_chains=19).get_samples(group_by_chain=True)
        given = {name: draws[:, -1] for name, draws in last.items()}
        *found, _, fits = pyro.condition(model, given)(y)
        pairs = [*zip(found[:2], truth[:2], strict=True), (found[2][:, 5], truth[2][5]), (fits, fit)]
        ranks.append([int((draws < value).sum()) for draws, value in pairs])
    uniforms = (torch.tensor(ranks) + torch.rand(40, 4)) / 20
    assert min(scipy.stats.kstest(column.cpu(), "uniform").pvalue for column in uniforms.T) > 0.005


@pytest.mark.filterwarnings("error:the model cannot be batched")
@too_short
def test_all_three_stay_on_a_device_without_float64(sim):
    """Torch's default device is the CPU, and so is that of the priors."""
    with sim.running(APPLE):
        x = torch.linspace(0, 1, 5).to(sim.device)
        kernel = rf.MaternKernel(nu=1.5, lengthscale=0.3).to(sim.device)
        field = rf.RandomField(kernel, x[:, None], method="cholesky", ranges={"lengthscale": (0.2, 0.4)})

        def model():
            f = torchrf.pyro.sample(
                "f", field, {"lengthscale": pyro.sample("length", dist.Uniform(0.2, 0.4))}
            )
            level = pyro.sample("level", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(level + f.values(), 0.5).to_event(1), obs=x)

        batched, sliced = (
            run_batched(model, draws=4, warmup=8),
            MCMC(EllipticalSlice(model), 2, disable_progbar=True),
        )
        sliced.run()
        batched.summary()
        found = batched.get_samples(), sliced.get_samples(), LaplaceGuide(model).fit()()
        assert all(draws["f"].device == x.device and draws["f"].isfinite().all() for draws in found)
