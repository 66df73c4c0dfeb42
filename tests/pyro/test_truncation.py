"""Precise data under a loose `tol` move the posterior, and then the user is told."""

import re

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, Predictive

import torchrf as rf
from torchrf.pyro import BatchedMCMC, EllipticalSlice, LaplaceGuide, models, paths, sample

pytestmark = pytest.mark.usefixtures("double")

TOO_PRECISE = "too precise for the plan of 'f'"


class Problem:
    """200 data of a Matérn 3/2 field, in units far from 1."""

    def __init__(self, noise_share):
        self.kernel, self.noise = rf.scaled(rf.MaternKernel(1.5, 70.0), 900.0), 900 * noise_share**2
        self.x = 700 * torch.rand(200, 1)
        self.y = rf.RandomField(self.kernel, self.x, method="cholesky").sample().values()
        self.y += self.noise**0.5 * torch.randn(200)

    def field(self, **options):
        return rf.RandomField(self.kernel, rf.Box(0, 700), **options)

    def fit(self, field):
        return LaplaceGuide(models.regression).fit(field, self.x, self.y, noise=self.noise)

    def error(self, field, guide):
        """That of the mean, in the exact posterior's standard deviations."""
        exact = rf.condition(self.kernel, rf.Observation(self.x, self.y, noise=self.noise))
        return (
            ((field.path(guide.median()["f"])(self.x) - exact.mean(self.x)) / exact.std(self.x)).abs().max()
        )


@pytest.mark.parametrize("method", ["fft", "newton"])
def test_a_wrong_posterior_is_reported_with_a_tol_that_mends_it(method):
    problem = Problem(0.03)
    field = problem.field(method=method)
    with pytest.warns(rf.AccuracyWarning, match=TOO_PRECISE) as caught:
        guide = problem.fit(field)
    assert problem.error(field, guide) > 0.5
    finer = problem.field(method=method, tol=float(re.search(r"tol=(\S+)", str(caught[0].message))[1]))
    assert problem.error(finer, problem.fit(finer)) < 0.1


def test_noisy_data_raise_no_alarm():
    problem = Problem(0.3)
    field = problem.field()
    assert problem.error(field, problem.fit(field)) < 0.15


def test_an_error_at_long_lags_raises_no_alarm():
    problem, grid = Problem(0.003), rf.Grid(200, 0, 700)
    problem.x, problem.y = grid.points, 30 * (grid.points[:, 0] / 100).sin()
    field = rf.RandomField(problem.kernel, grid, method="fft", ranges={"lengthscale": (70, 140)})
    assert field.report.error > 1e-10
    assert problem.error(field, problem.fit(field)) < 0.1


def test_chains_and_their_paths_report_it_despite_an_intercept():
    problem = Problem(0.02)
    field = problem.field(method="newton")

    def model():
        f, level = sample("f", field), pyro.sample("level", dist.Normal(0.0, 30.0))
        pyro.sample("y", dist.Normal(f(problem.x) + level, problem.noise**0.5).to_event(1), obs=problem.y)

    mcmc = BatchedMCMC(model, 20, 30, disable_progbar=True)
    with pytest.warns(UserWarning) as caught:
        mcmc.run()
    assert sum(TOO_PRECISE in str(warning.message) for warning in caught) == 1
    with pytest.warns(rf.AccuracyWarning, match=TOO_PRECISE):
        paths("f", model, mcmc.get_samples())
    assert paths("f", model, Predictive(model, num_samples=32, parallel=False)()).shape == (32,)


def test_elliptical_slices_report_it():
    field = rf.RandomField(rf.MaternKernel(1.5, 0.3), rf.Box(0, 1), method="newton", rank=3)
    x = torch.linspace(0, 1, 30)
    mcmc = MCMC(EllipticalSlice(models.regression), 100, 50, disable_progbar=True)
    with pytest.warns(rf.AccuracyWarning, match=f"{TOO_PRECISE}.*no fixed size"):
        mcmc.run(field, x, x.sin(), noise=0.01)


def test_precise_slopes_are_reported():
    field, x = rf.RandomField(rf.MaternKernel(2.5, 0.3), rf.Box(0, 1), derivatives=1), torch.rand(200)
    with pytest.warns(rf.AccuracyWarning, match=TOO_PRECISE):
        LaplaceGuide(models.inverse_problem).fit(field, rf.Partial((1,)), x, 3 * x.cos(), noise=0.05**2)


def test_one_precise_output_is_reported():
    kernel = gpytorch.kernels.MultitaskKernel(rf.MaternKernel(1.5, 0.3), 2)
    field, x = rf.RandomField(kernel, rf.Box(0, 1)), torch.rand(100)
    with pytest.warns(rf.AccuracyWarning, match=TOO_PRECISE):
        LaplaceGuide(models.regression).fit(field, x, torch.stack([x.sin(), x.cos()], 1), noise=[1.0, 1e-4])
