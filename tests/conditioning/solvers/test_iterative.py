import gpytorch
import pytest
import torch

import torchrf as rf
from tests.conditioning.reference import assert_near
from torchrf.conditioning.solvers import iterative, solver
from torchrf.covariance import Covariance

pytestmark = pytest.mark.usefixtures("double")


@pytest.fixture(autouse=True)
def _small_tiles(monkeypatch):
    """At these sizes the default preconditioner is exact, and would leave nothing to iterate on."""
    monkeypatch.setattr(iterative, "_NEIGHBORS", 64)


@pytest.mark.parametrize(
    ("make", "drift", "noise"),
    [
        (lambda: rf.MaternKernel(nu=0.5, lengthscale=0.2), None, 0.0),
        (lambda: rf.MaternKernel(nu=1.5, lengthscale=0.1, batch_shape=torch.Size([2])), 1, 0.01),
        (lambda: rf.PolyharmonicKernel(2), None, 0.0),
    ],
    ids=["exponential", "batch with noise and drift", "thin plate"],
)
def test_agrees_with_the_dense_solver(make, drift, noise):
    x, t = torch.rand(600, 2), torch.rand(5, 2)
    data = rf.Observation(x, torch.stack([(6 * x[:, 0]).sin(), x.prod(1)])[:, None], noise=noise)
    dense, iterated = (
        rf.condition(make(), data, drift=drift, solver=name) for name in ("dense", "iterative")
    )
    assert iterated.report.solver == "iterative"
    assert iterated.report.residual <= 1e-8
    assert iterated.report.iterations < 25
    assert_near(iterated.mean(t), dense.mean(t), 1e-6)
    assert_near(iterated.variance(t), dense.variance(t), 1e-8)


def test_neighbours_follow_the_kernels_anisotropy():
    data = rf.Observation(torch.rand(600, 2), torch.randn(600), noise=1e-4)
    posterior = rf.condition(rf.MaternKernel(1.5, [2.0, 0.01]), data, solver="iterative")
    assert posterior.report.iterations < 10


def test_mixed_observations():
    x, t = torch.rand(100, 2), torch.rand(5, 2)
    data = rf.Observation(x, x[:, 0].sin()), rf.Observation(x, x[:, 0].cos(), rf.Partial((1, 0)), noise=0.01)
    kernel = rf.MaternKernel(nu=1.5, lengthscale=0.2)
    dense, iterated = (rf.condition(kernel, *data, drift=0, solver=name) for name in ("dense", "iterative"))
    assert_near(iterated.mean(t), dense.mean(t), 1e-6)


def test_auto_iterates_past_the_size_or_the_memory_limit(monkeypatch):
    kernel, data = rf.MaternKernel(nu=0.5), rf.Observation(torch.rand(80, 2), torch.randn(80))
    assert rf.condition(kernel, data).report.solver == "dense"
    cramped = rf.condition(kernel, data, memory_limit=1e4)
    assert cramped.report.solver == "iterative"
    assert_near(cramped.log_likelihood(), rf.condition(kernel, data).log_likelihood(), 1e-3)
    with pytest.raises(rf.MemoryLimitError):
        rf.condition(kernel, data, solver="dense", memory_limit=1e4)
    monkeypatch.setattr(solver, "DENSE_LIMIT", 50)
    assert rf.condition(kernel, data).report.solver == "sparse"
    data = rf.Observation(data.x, data.y, op=rf.Identity() * 2.0)
    assert rf.condition(kernel, data).report.solver == "iterative"


def test_a_residual_out_of_reach_is_an_error():
    data = rf.Observation(torch.rand(80, 1), torch.randn(80))
    with pytest.raises(rf.ToleranceError, match="add noise"):
        rf.condition(gpytorch.kernels.RBFKernel(), data, solver="iterative")


def test_a_long_solve_keeps_its_tiles_within_the_memory_limit(monkeypatch):
    computed, evaluate = [], Covariance.__call__
    monkeypatch.setattr(Covariance, "__call__", lambda *arguments: computed.append(1) or evaluate(*arguments))
    x, t = torch.rand(600, 2), torch.rand(5, 2)
    kernel, data = rf.MaternKernel(nu=4.5, lengthscale=0.5), rf.Observation(x, torch.randn(600), noise=0.01)
    results, counts = [], []
    for options in [
        {"solver": "dense"},
        {"solver": "iterative"},
        {"solver": "iterative", "memory_limit": 2**20},
    ]:
        mean = rf.condition(kernel, data, drift=1, **options).mean(t)
        counts.append(len(computed))
        results.append(
            torch.cat([mean, torch.autograd.grad(mean.sum(), kernel.raw_lengthscale)[0].flatten()])
        )
        computed.clear()
    assert counts[1] < counts[2]
    assert_near(results[1], results[0], 1e-5)
    assert_near(results[2], results[0], 1e-5)
