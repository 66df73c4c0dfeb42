"""The sparse solver on data that lie on a lattice, where its means are exact."""

import pytest
import torch

import torchrf as rf
from tests.conditioning.solvers.test_likelihood import drawn, matern
from tests.conditioning.solvers.test_sparse import assert_promise, both, never_whole  # noqa: F401
from torchrf.conditioning.solvers.sparse import gridded

pytestmark = pytest.mark.usefixtures("double")


def clouded(shape, lower=0.0, upper=1.0):
    """The nodes outside a wide hole, less some others; and those that are missing."""
    grid = rf.Grid(shape, lower, upper)
    unit = (grid.points - grid.lower) / (grid.upper - grid.lower)
    hidden = ((unit - 0.45).norm(dim=1) < 0.25) | (torch.rand(grid.size) < 0.1)
    return grid.points[~hidden], grid.points[hidden]


def two_scales():
    tilt = torch.tensor([[20.0, -15], [0, 25]])
    return rf.AnisotropicKernel(rf.MaternKernel(2.5), tilt) + matern(1.0, 3.0, nu=0.5)


@pytest.mark.parametrize(
    ("kernel", "shape", "noise", "drift"),
    [
        (two_scales, (40, 33), 1e-6, 1),
        (lambda: matern(0.2) + rf.scaled(rf.NuggetKernel(), 0.1), (30, 30), 0.0, 0),
        (lambda: matern(0.05), (900,), 0.5, None),
        (lambda: matern(0.4), (9, 10, 11), 0.01, 0),
    ],
)
def test_the_mean_is_exact_and_the_variance_keeps_the_promise(kernel, shape, noise, drift):
    (x, gaps), kernel = clouded(shape), kernel()
    sparse, dense = both(
        kernel, rf.Observation(x, 5 + drawn(kernel, x, noise + 1e-9), noise=noise), drift=drift
    )
    for at in (torch.cat([gaps, x[:5]]), torch.rand(70, len(shape))):
        torch.testing.assert_close(sparse.mean(at), dense.mean(at), rtol=0, atol=1e-5)
        assert_promise(dense.mean(at), sparse.variance(at), dense.mean(at), dense.variance(at))
    torch.testing.assert_close(sparse.drift_coefficients, dense.drift_coefficients, rtol=0, atol=1e-5)
    assert sparse.report.error == 0 and sparse.report.variance_error <= 0.03


def test_terms_data_sets_and_gradients():
    (x, gaps), kernel = clouded((24, 25)), matern(0.3) + matern(0.05, 0.2)
    y = torch.randn(2, len(x), requires_grad=True)
    found = []
    for post in both(kernel, rf.Observation(x, y, noise=0.1), drift=0):
        mean, slopes = post.mean(gaps), post.mean(gaps[:9], rf.Gradient())
        gradients = torch.autograd.grad(mean.sin().sum(), [y, *kernel.parameters()])
        found.append([mean, slopes, post.term(kernel.kernels[1]).mean(gaps), *gradients])
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-5)


def test_several_observations_with_covariates_and_missing_values():
    x, gaps = clouded((26, 24))
    y, own, new = torch.randn(len(x)), torch.randn(len(x), 2), torch.randn(len(gaps), 2)
    y[::17] = torch.nan
    halves = zip(torch.randperm(len(x)).chunk(2), (0.01, 0.3), strict=True)
    data = [rf.Observation(x[i], y[i], noise=noise, covariates=own[i], missing="drop") for i, noise in halves]
    sparse, dense = both(matern(0.2), *data, drift=0)
    torch.testing.assert_close(
        sparse.mean(gaps, covariates=new), dense.mean(gaps, covariates=new), rtol=0, atol=1e-5
    )
    found, exact = (post.cross_validate(torch.arange(sparse.report.rows) % 3) for post in (sparse, dense))
    assert_promise(found.mean, found.variance, exact.mean, exact.variance)


def test_longitudes_in_float32_are_on_their_lattice():
    x, gaps = (each.float() for each in clouded((30, 30), [-96.0, 34.0], [-95.7, 34.3]))
    kernel = matern(0.05)
    sparse, dense = both(kernel, rf.Observation(x, drawn(kernel, x.double(), 1e-4), noise=1e-4))
    assert_promise(sparse.mean(gaps), sparse.variance(gaps), dense.mean(gaps), dense.variance(gaps))
    assert sparse.report.error == 0


def test_a_target_beside_a_node_is_not_moved_onto_it():
    x, kernel = torch.arange(300.0)[:, None], matern(1e-3)
    sparse, dense = both(kernel, rf.Observation(x, torch.randn(300), noise=0.01))
    torch.testing.assert_close(sparse.mean(x + 5e-4), dense.mean(x + 5e-4))


def test_the_tiles_serve_where_iterations_fail(monkeypatch):
    monkeypatch.setattr(gridded, "_MOST_STEPS", 1)
    (x, gaps), kernel = clouded((30, 30)), matern(0.2)
    sparse, dense = both(kernel, rf.Observation(x, drawn(kernel, x, 0.05), noise=0.05))
    variance = sparse.variance(gaps)
    assert_promise(sparse.mean(gaps), variance, dense.mean(gaps), dense.variance(gaps))
    assert sparse.report.error > 0


def test_fields_pass_through_gridded_data():
    (x, gaps), kernel = clouded((30, 30)), matern(0.2)
    y = drawn(kernel, x, 1e-10)
    sparse, dense = both(kernel, rf.Observation(x, y))
    f = sparse.field(rf.Grid((30, 30))).sample((200,))
    torch.testing.assert_close(f(x), y.expand(200, -1), rtol=0, atol=1e-5)
    assert (f(gaps).var(0) / dense.variance(gaps)).mean().item() == pytest.approx(1, abs=0.1)


def test_scattered_points_have_no_lattice():
    x = rf.Grid((20, 20)).points
    assert gridded.lattice_of(torch.rand(400, 2), 1e-3) is None
    assert gridded.lattice_of(x + 1e-3 * torch.rand(400, 2), 1e-3) is None
    assert gridded.lattice_of(x[::21].repeat(1, 2), 1e-3) is None
    assert gridded.lattice_of(x, 1e-9, most_nodes=399) is None
    assert gridded.lattice_of(x[::3], 1e-9).grid.shape == (20, 20)
