import io
import sys
import warnings

import gpytorch
import numpy as np
import pytest
import torch

import torchrf as rf
from tests._core.test_work import Terminal
from tests.conditioning.reference import assert_near, matern32
from tests.conditioning.solvers.test_likelihood import design, drawn, matern, network
from torchrf._core import work
from torchrf.conditioning.fitting import estimation

pytestmark = pytest.mark.usefixtures("double")
SOLVERS = ["dense", "iterative", "sparse"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def flat(values):
    return torch.cat([value.flatten() for value in values.values()])


def small(count=60):
    x = design("uniform", count)
    return rf.Observation(x, drawn(matern(), x, 0.05))


@pytest.mark.parametrize(
    ("name", "count", "lengthscale", "noise"),
    [
        ("uniform", 400, [0.05, 2.0], 0.02),
        slow("uniform", 1200, 0.2, 2.0),
        slow("tracks", 1200, 0.2, 0.02),
        slow("clusters", 1200, 0.2, 0.2),
        slow("series", 1200, 0.05, 0.2),
    ],
)
def test_sparse_estimates_are_the_dense_ones_in_any_units(name, count, lengthscale, noise):
    x, covariate = design(name, count), torch.randn(count)
    y = drawn(matern(lengthscale), x, noise) + 2 * covariate
    data = rf.Observation(4e6 + 1e4 * x, 50 + 1e-3 * y, covariates=covariate)
    start = np.ones_like(lengthscale).tolist()
    sparse, dense = (
        rf.fit(matern(start), data, drift=0, solver=each).fit_report for each in ("sparse", "dense")
    )
    assert (sparse.likelihood, dense.likelihood, sparse.converged) == ("sparse", "dense", True)
    errors = flat(dense.standard_errors)
    assert_near((flat(sparse.estimates) - flat(dense.estimates)) / errors, 0, 0.4)
    # Each solver estimates the information from the data, with noise of its own, so each meets the closed form.
    drift = np.c_[np.ones(count), covariate.cpu().numpy()]
    for report in (sparse, dense):
        found = flat(report.standard_errors) / flat(report.estimates)
        exact = relative_errors(1e4 * x, drift, flat(report.estimates).cpu().numpy())
        assert_near(found.cpu().numpy() / exact, 1, 0.2)


def relative_errors(x, drift, estimates):
    """Of the variance, the lengthscales and the noise, from the restricted likelihood's Fisher information."""

    def matrix(values):
        return matern32(x / values[1:-1], x / values[1:-1], 1.0, values[0]) + values[-1] * np.eye(len(x))

    inverse = np.linalg.inv(matrix(estimates))
    inverse -= inverse @ drift @ np.linalg.solve(drift.T @ inverse @ drift, drift.T @ inverse)
    steps = 1e-5 * np.diag(estimates)
    slopes = [inverse @ (matrix(estimates + step) - matrix(estimates - step)) / 2e-5 for step in steps]
    return np.sqrt(np.linalg.inv(np.einsum("aij,bji->ab", slopes, slopes) / 2).diagonal())


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_standard_errors_are_those_of_the_fisher_information(solver):
    x = design("uniform", 150)
    x = np.r_[x, x[:50]]
    data, mean = rf.Observation(x, 7 + drawn(matern(), x, 0.05, (12,))), gpytorch.means.ConstantMean()
    report = rf.fit(matern(), data, mean=mean, solver=solver).fit_report
    assert list(report.estimates) == ["outputscale", "base_kernel.lengthscale", "noise", "mean.constant"]

    def matrix(variance, lengthscale, noise):
        return matern32(x, x, lengthscale, variance) + noise * np.eye(len(x))

    at = flat(report.estimates)[:3].cpu().numpy()
    inverse = np.linalg.inv(matrix(*at))
    slopes = [inverse @ (matrix(*(at + step)) - matrix(*(at - step))) / 2e-6 for step in 1e-6 * np.eye(3)]
    information = 12 * np.einsum("aij,bji->ab", slopes, slopes) / 2
    expected = np.sqrt([*np.linalg.inv(information).diagonal(), 1 / (12 * inverse.sum())])
    assert_near(flat(report.standard_errors).cpu().numpy() / expected, 1, 0.05)


def test_a_matrix_is_fitted_without_its_redundant_rotation():
    x = design("uniform", 150)
    y = drawn(rf.AnisotropicKernel.from_angles(rf.MaternKernel(1.5), [1.0, 0.2], 0.7), x, 0.01, (4,))
    base = rf.MaternKernel(1.5).requires_grad_(False)
    kernel = rf.AnisotropicKernel(base, [[0.0, -1.0], [1.0, 0.0]])
    errors = rf.fit(rf.scaled(kernel, 1.0), rf.Observation(x, y)).fit_report.standard_errors
    truth = rf.AnisotropicKernel.from_angles(base, [1.0, 0.2], 0.7).matrix
    miss = (kernel.matrix - torch.linalg.cholesky(truth.mT @ truth, upper=True)).abs()
    assert (miss <= 3 * errors["base_kernel.matrix"]).all()
    assert errors["base_kernel.matrix"].max() < 0.5


def test_a_prior_counts_and_redundant_parameters_are_named():
    inner = rf.scaled(rf.MaternKernel(1.5, lengthscale_prior=gpytorch.priors.NormalPrior(0.3, 1e-3)), 1.0)
    post = rf.fit(rf.scaled(inner, 1.0), small())
    errors = flat(post.fit_report.standard_errors)
    assert errors[:2].isinf().all()
    assert errors[2].item() == pytest.approx(1e-3, rel=0.02)
    assert str(post).count("not determined") == 2


@pytest.mark.parametrize("solver", SOLVERS)
def test_prints_a_table_and_shows_progress_on_a_terminal(solver, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(work, "QUIET_SECONDS", 0)
    kernel = matern([1.0, 1.0])
    post = rf.fit(kernel, small(), drift=0, solver=solver)
    assert "Fitting" in sys.stderr.getvalue()
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    rows = {line.split()[0]: line.split()[1:] for line in str(post).splitlines()[2:]}
    values = [kernel.outputscale, *kernel.base_kernel.lengthscale[0], post.observations[0].noise]
    names = ["outputscale", "base_kernel.lengthscale[0]", "base_kernel.lengthscale[1]", "noise"]
    for name, value, error in zip(names, values, flat(post.fit_report.standard_errors), strict=True):
        assert list(map(float, rows[name])) == pytest.approx([value.item(), error.item()], rel=5e-3)
    assert float(rows["log-likelihood"][0]) == pytest.approx(post.log_likelihood().item(), abs=1e-3)
    assert rows["converged"] == ["yes"]
    rf.save(post, tmp_path / "post.pt")
    assert str(rf.load(tmp_path / "post.pt")) == str(post)
    kernel.outputscale = 9.0
    assert "changed since" in str(post)
    assert not sys.stderr.getvalue()


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_says_when_it_has_not_converged(solver):
    with pytest.warns(rf.AccuracyWarning, match="max_iterations"):
        post = rf.fit(matern() + matern(), small(), solver=solver, max_iterations=1)
    assert ["converged", "no"] in [line.split() for line in str(post).splitlines()]
    base = rf.MaternKernel(1.5, 3.0, lengthscale_constraint=gpytorch.constraints.Interval(2.0, 4.0))
    with pytest.warns(rf.AccuracyWarning, match="lengthscale is on the lower bound"):
        report = rf.fit(rf.scaled(base, 1.0), small(), solver=solver).fit_report
    assert not report.converged
    assert report.standard_errors["base_kernel.lengthscale"].isnan()


@pytest.mark.parametrize("solver", SOLVERS)
def test_refuses_data_that_allow_no_fit(solver):
    x, y = small().x, small().y
    for drift in (None, 0):
        with pytest.raises(ValueError, match="all equal"):
            rf.fit(matern(), rf.Observation(x, 0 * y + 3.7), drift=drift, solver=solver)
    with pytest.raises(ValueError, match="all equal to the mean plus the drift"):
        rf.fit(matern(), rf.Observation(x, 1 + x[:, 0] + y, covariates=y), drift=1, solver=solver)
    with pytest.raises(ValueError, match=r"covariate.*constant"):
        rf.fit(matern(), rf.Observation(x, y, covariates=0 * y + 2), drift=0, solver=solver)
    with pytest.raises(ValueError, match="collinear"):
        rf.fit(matern(), rf.Observation(x, y, covariates=x[:, :1] * torch.tensor([1, 2])), solver=solver)
    with pytest.raises(ValueError, match="repeated noise-free"):
        rf.fit(matern(), rf.Observation(x[torch.arange(60) // 2], y), learn_noise=False, solver=solver)


def test_an_interruption_at_any_line_leaves_the_kernel_as_it_was(monkeypatch):
    kernel, data, found, maximise = matern(), small(20), [], estimation._maximise
    before = [parameter.clone() for parameter in kernel.parameters()]

    def search_once(*given):
        found[:] = found or maximise(*given)
        return found

    monkeypatch.setattr(estimation, "_maximise", search_once)

    def interrupt(frame, event, _):
        if frame.f_code.co_name == "fit" and frame.f_code.co_filename == estimation.__file__:
            changed = not all(map(torch.equal, kernel.parameters(), before))
            if event == "line" and changed and next(lines, None) is None:
                raise KeyboardInterrupt
            return interrupt

    for count in range(100):
        lines, tracer = iter(range(count)), sys.gettrace()
        sys.settrace(interrupt)
        try:
            rf.fit(kernel, data, solver="sparse")
            break
        except KeyboardInterrupt:
            assert all(map(torch.equal, kernel.parameters(), before))
        finally:
            sys.settrace(tracer)
    assert 5 < count < 99


@pytest.mark.slow
def test_samples_of_tiles_lead_to_the_truth_past_the_dense_limit():
    x = torch.rand(40_000, 2)
    truth = matern([0.02, 0.4], nu=2.5)
    y = rf.RandomField(truth, rf.Box([0, 0], [1, 1]), tol=1e-5).sample()(x).detach() + 0.3 * torch.randn(
        len(x)
    )
    report = rf.fit(matern([1.0, 1.0], 50.0, 2.5), rf.Observation(x, y), drift=0).fit_report
    assert_near(
        (flat(report.estimates) - torch.tensor([2, 0.02, 0.4, 0.09])) / flat(report.standard_errors), 0, 3
    )


@pytest.mark.slow
def test_a_network_is_fitted():
    x = design("uniform", 500)
    truth = rf.NonstationaryKernel(rf.MaternKernel(1.5), lambda points: 0.05 + 0.6 * points[:, 0] ** 2)
    data = rf.Observation(x, drawn(truth, x, 0.01), noise=0.01)
    with warnings.catch_warnings(action="ignore", category=rf.AccuracyWarning):
        kernel = rf.fit(network(), data, solver="sparse", learn_noise=False, max_iterations=25).kernel
    assert rf.condition(kernel, data).log_likelihood() > rf.condition(truth, data).log_likelihood() - 3


def test_ties_on_a_lattice_are_not_taken_for_rounding():
    x = rf.Grid((25, 25)).points.reshape(-1, 2)
    assert not rf.fit(
        matern(), rf.Observation(x, drawn(matern(), x, 0.05)), drift=1, solver="sparse"
    ).fit_report.doubts
