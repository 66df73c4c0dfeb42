"""Cokriging, against dense algebra."""

import gpytorch
import numpy as np
import pytest
import torch

import torchrf as rf
from tests.outputs.cases import KERNELS, cokrige, dense, draw_data, multitask, relative_error

pytestmark = pytest.mark.usefixtures("double")


def close(actual, expected, unit, tolerance=1e-8):
    assert ((actual - expected) / unit).abs().max() < tolerance


def by_output(columns, count):
    """The design matrix in which each output has its own coefficients for the columns."""
    return torch.kron(columns.contiguous(), torch.eye(count))


@pytest.mark.parametrize("name, solver", list(zip(KERNELS, ["iterative", "dense"] * 3, strict=True)))
def test_posterior_with_noise_and_mean_by_output(name, solver):
    kernel, new = KERNELS[name](), torch.rand(4, 2)
    x, y, noise = draw_data(kernel, 15)
    count, level = y.shape[1], y.std(0) * 3
    post = rf.condition(kernel, rf.Observation(x, y, noise=noise), mean=level, solver=solver, tol=1e-12)
    gram = dense(kernel, x) + noise.repeat(15).diag()
    mean, covariance = cokrige(gram, dense(kernel, new, x), dense(kernel, new), (y - level).flatten())
    close(post.mean(new), mean.view(4, count) + level, y.std(0))
    close(post.variance(new), covariance.diagonal().view(4, count), y.var(0))
    assert relative_error(post.covariance(new), covariance, count) < 1e-8
    expected = torch.distributions.MultivariateNormal(level.repeat(15), gram).log_prob(y.flatten())
    close(post.log_likelihood(), expected, 1.0)


def test_different_places_missing_values_drift_and_covariates():
    kernel, new = KERNELS["multitask"](), torch.rand(4, 2)
    x, y, noise = draw_data(kernel, 20)
    height, there = torch.randn(20), torch.randn(4)
    seen = torch.rand(20, 3) < 0.7
    seen[2] = False
    rows = seen.flatten()
    gram = (dense(kernel, x) + noise.repeat(20).diag())[rows][:, rows]
    design, targets = (by_output(torch.column_stack([c**0, p, c]), 3) for p, c in ((x, height), (new, there)))
    mean, covariance = cokrige(
        gram, dense(kernel, new, x)[:, rows], dense(kernel, new), y[seen], design[rows], targets
    )
    solved = torch.linalg.solve(gram, design[rows])
    coefficients = torch.linalg.solve(solved.T @ design[rows], solved.T @ y[seen]).view(4, 3).T
    masked = np.ma.masked_array(y.cpu().numpy(), ~seen.cpu().numpy())
    for data in (
        [rf.Observation(x, y.where(seen, torch.nan), noise=noise, covariates=height, missing="drop")],
        [rf.Observation(x, masked, noise=noise.expand(20, 3), covariates=height)],
        [
            rf.Observation(x[own], y[own, j], rf.Component(j), noise[j], covariates=height[own])
            for j, own in enumerate(seen.T)
        ],
    ):
        post = rf.condition(kernel, *data, drift=1)
        close(post.mean(new, covariates=there), mean.view(4, 3), y.std(0))
        close(post.mean(new, rf.Component(1), covariates=there), mean[1::3], y[:, 1].std())
        assert relative_error(post.covariance(new, covariates=there), covariance, 3) < 1e-8
        close(post.drift_coefficients, coefficients, y.std(0)[:, None])


def test_cross_validation_leaves_out_whole_points():
    kernel = KERNELS["multitask"]()
    x, y, noise = draw_data(kernel, 5)
    y[1, 0] = torch.nan
    whole = rf.Observation(x, y, noise=noise, missing="drop")
    with pytest.raises(ValueError, match="give folds"):
        rf.condition(kernel, whole, solver="sparse", memory_limit=1000).cross_validate()
    means = []
    for row in range(5):
        others = torch.arange(5) != row
        data = rf.Observation(x[others], y[others], noise=noise, missing="drop")
        means.append(rf.condition(kernel, data, drift=0).mean(x[row, None])[0])
    for solver in ("auto", "sparse"):
        result = rf.condition(kernel, whole, drift=0, solver=solver).cross_validate()
        close(result.mean, torch.stack(means)[~y.isnan()], noise.sqrt().expand(5, 3)[~y.isnan()])


def test_data_on_divergence_and_curl_and_data_sets():
    kernel, x = KERNELS["helmholtz"](), torch.rand(3, 2)
    y, spread, turn = torch.randn(2, 3, 2), torch.randn(3), torch.randn(3)
    data = (
        rf.Observation(x, y),
        rf.Observation(x, spread, rf.Divergence()),
        rf.Observation(x, turn, rf.Curl()),
    )
    post = rf.condition(kernel, *data)
    close(post.mean(x), y, 1.0)
    points = x.clone().requires_grad_()
    u, v = (torch.autograd.grad(post.mean(points)[1, :, j].sum(), points)[0] for j in range(2))
    close(u[:, 0] + v[:, 1], spread, 1.0, 1e-7)
    close(v[:, 0] - u[:, 1], turn, 1.0, 1e-7)
    only = post.term(kernel.kernels[1])
    assert not only.mean(x, rf.Divergence()).any()
    close(only.mean(x) + post.term(kernel.kernels[0]).mean(x), y, 1.0)


def test_as_many_points_as_outputs_and_repeats():
    kernel = KERNELS["multitask"]()
    x, y, _ = draw_data(kernel, 3)
    post = rf.condition(kernel, rf.Observation(x, y), rf.Observation(x[:1], y[:1, 2], rf.Component(2)))
    close(post.mean(x), y, y.std(0))
    assert post.report.repeats == 1
    with pytest.raises(ValueError, match="by point or by output"):
        rf.condition(kernel, rf.Observation(x, y, noise=torch.ones(3)))


def test_bad_data_are_refused():
    kernel, x = KERNELS["multitask"](), torch.rand(5, 2)
    for given, data, cause in (
        (kernel, rf.Observation(x, torch.ones(5, 2)), r"\(\.\.\., 5, 3\).*3 outputs; got \(5, 2\)"),
        (kernel, rf.Observation(x, torch.ones(5)), r"3 outputs; got \(5,\)"),
        (kernel, rf.Observation(x, torch.ones(5), rf.Component(3)), "out of range"),
        (kernel, rf.Observation(x, torch.ones(5), rf.Laplacian()), "operator on scalar fields"),
        (rf.RBFKernel(), rf.Observation(x, torch.ones(5, 3)), r"a single output; got \(5, 3\)"),
        (rf.RBFKernel(), rf.Observation(x, torch.ones(5), rf.Component(0)), "single output"),
    ):
        with pytest.raises(ValueError, match=cause):
            rf.condition(given, data)
    with pytest.raises(ValueError, match="NaN or infinity in row 1"):
        rf.Observation(x[:2], np.ma.masked_equal([[0.0, 1.0, 2.0], [np.nan, 1.0, 2.0]], 0.0))
    with pytest.raises(ValueError, match=r"3 outputs; got shape \(2,\)"):
        rf.Observation(x, torch.ones(5, 3), noise=[1.0, 2.0])


def test_sparse_solver_keeps_its_promise_for_each_output():
    kernel, new = multitask(rf.MaternKernel(1.5, 0.08), 2), torch.rand(60, 2)
    x, y, noise = draw_data(kernel, 450)
    y[80:, 0] = torch.nan
    data = rf.Observation(x, y, noise=noise, missing="drop")
    exact, sparse = (rf.condition(kernel, data, drift=0, solver=solver) for solver in ("dense", "sparse"))
    with torch.no_grad():
        close(sparse.mean(new), exact.mean(new), exact.std(new), 0.05)
        close(sparse.variance(new), exact.variance(new), exact.variance(new), 0.03)
        close(sparse.log_likelihood(), exact.log_likelihood(), 530, 0.01)
    assert sparse.report.solver == "sparse"


@pytest.mark.parametrize(
    "make, domain",
    [
        (lambda: multitask(rf.MaternKernel(2.5, 0.4), 2), lambda: rf.Box([0, 0], [1, 1])),
        (KERNELS["helmholtz"], lambda: rf.Grid((7, 6))),
        (
            lambda: gpytorch.kernels.LCMKernel([rf.MaternKernel(0.5, 0.3), rf.NuggetKernel()], 2),
            lambda: rf.Grid((6, 5)),
        ),
    ],
    ids=["multitask", "helmholtz", "rough-with-nugget"],
)
def test_posterior_paths(make, domain, tmp_path):
    kernel, domain = make(), domain()
    x, y, noise = draw_data(kernel, 4)
    post = rf.condition(kernel, rf.Observation(x, y, noise=noise), drift=0)
    field, new = post.field(domain, method="fft"), domain.probes(8)[:3]
    assert relative_error(field.covariance(new), post.covariance(new).detach(), y.shape[1]) <= 1e-3
    z = torch.zeros(field.num_coefficients, requires_grad=True)
    values = field.path(z)(new)
    close(values, post.mean(new), y.std(0))
    rows = torch.stack([torch.autograd.grad(value, z, retain_graph=True)[0] for value in values[1]])
    assert relative_error(rows @ rows.T, field.covariance(new[1:2]).detach(), y.shape[1]) < 1e-6
    f = field.sample()
    rf.save([post, f], tmp_path / "saved")
    loaded_post, loaded = rf.load(tmp_path / "saved")
    torch.testing.assert_close((loaded_post.mean(new), loaded(new)), (post.mean(new), f(new)))


@pytest.mark.parametrize("solver", ["dense", pytest.param("sparse", marks=pytest.mark.slow)])
def test_fit_finds_each_output_in_its_own_units(solver):
    truth = multitask(rf.MaternKernel(1.5, 0.3), 2)
    truth.task_covar_module.covar_factor.data = torch.tensor([[2e-2], [-2e2]])
    x, y, noise = draw_data(truth, 50 if solver == "dense" else 400, share=0.05)
    kernel = gpytorch.kernels.MultitaskKernel(rf.MaternKernel(1.5), 2)
    post = rf.fit(kernel, rf.Observation(1e3 * x, y), drift=0, solver=solver)
    truth.data_covar_module.lengthscale = 300.0
    at_truth = rf.condition(truth, rf.Observation(1e3 * x, y, noise=noise), drift=0, solver=solver)
    assert 0 < post.log_likelihood() - at_truth.log_likelihood() < 10
    assert kernel.task_covar_module.covar_matrix.to_dense()[0, 1] < 0
    assert (post.observations[0].noise / noise).log().abs().max() < 1


@pytest.mark.slow
def test_jura_cadmium_gains_from_nickel_and_zinc(shared_data):
    table = shared_data("jura")
    x, metals = torch.tensor(table[["x", "y"]].values), torch.tensor(table[["cd", "ni", "zn"]].values)
    withheld, y = torch.tensor(table.train.values == 0), metals.log()
    y[withheld, 0] = torch.nan
    alone = rf.fit(rf.scaled(rf.MaternKernel(0.5), 1.0), rf.Observation(x, y[:, 0], missing="drop"), drift=0)
    kernel = gpytorch.kernels.MultitaskKernel(rf.MaternKernel(0.5), 3, rank=2)
    post, new = rf.fit(kernel, rf.Observation(x, y, missing="drop"), drift=0), x[withheld]
    errors = [
        (mean.exp() - metals[withheld, 0]).abs().mean() for mean in (alone.mean(new), post.mean(new)[:, 0])
    ]
    assert [round(error.item(), 2) for error in errors] == [0.53, 0.42]
    rows = ~y.isnan().flatten()
    gram = (dense(kernel, x) + post.observations[0].noise.repeat(len(x)).diag())[rows][:, rows]
    design, targets = (by_output(torch.ones(len(each), 1), 3) for each in (x, new))
    mean, covariance = cokrige(
        gram, dense(kernel, new, x)[:, rows], dense(kernel, new), y.flatten()[rows], design[rows], targets
    )
    close(post.mean(new).flatten(), mean, 1.0)
    close(post.variance(new).flatten(), covariance.diagonal(), 1.0)
