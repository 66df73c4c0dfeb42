"""Cross-validation, against refitting by brute force."""

import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.stats
import torch
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import torchrf as rf
from tests.conditioning.reference import array, assert_near, krige, linear, matern32
from tests.conditioning.test_covariates import C, X, Y, kernel

BLOCKS = (3 * X).astype(int)
NOISE = np.linspace(0.01, 0.1, 30)


def refitted(folds, covariance=matern32, x=X, y=Y, noise=NOISE, drift=None):
    mean, variance, folds = np.empty_like(y), np.empty(len(x)), array(folds)
    for fold in np.unique(folds):
        out = folds == fold
        mean[..., out], matrix, _ = krige(covariance, x[~out], y[..., ~out], x[out], noise[~out], drift)
        variance[out] = matrix.diagonal() + noise[out]
    return mean, variance


def assert_same(result, expected, atol):
    assert_near(result.mean, expected[0], atol)
    assert_near(result.variance, expected[1], atol)


def posterior(**options):
    return rf.condition(kernel(), rf.Observation(X, Y, noise=NOISE), **options)


def test_leave_one_out_against_scikit_learn():
    loo = rf.condition(kernel(), rf.Observation(X, Y, noise=0.05), mean=1.0).cross_validate()
    model = GaussianProcessRegressor(
        2.0 * kernels.Matern(0.3) + kernels.WhiteKernel(0.05), alpha=0, optimizer=None
    )
    for row in range(30):
        model.fit(np.delete(X, row, 0), np.delete(Y, row) - 1)
        mean, std = model.predict(X[row : row + 1], return_std=True)
        assert_near(torch.stack([loo.mean[row] - 1, loo.std[row]]), np.r_[mean, std], 1e-10)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("folds", [None, 4, BLOCKS], ids=["one", "four", "blocks"])
def test_with_a_drift_covariates_and_data_sets(folds, solver):
    y = np.stack([Y, Y**2])
    post = rf.condition(kernel(), rf.Observation(X, y, noise=NOISE, covariates=C), drift=1, solver=solver)
    result = post.cross_validate(folds=folds)
    expected = refitted(result.folds, lambda a, b: matern32(a[:, :2], b[:, :2]), np.c_[X, C], y, drift=linear)
    assert_same(result, expected, 1e-9 if solver == "dense" else 1e-5)
    assert_near(result.residuals, y - array(result.mean), 1e-12)


@pytest.mark.parametrize("folds", [None, 3])
def test_an_intrinsic_kernel_without_noise(folds):
    result = rf.condition(rf.PolyharmonicKernel(3).double(), rf.Observation(X, Y)).cross_validate(folds)
    assert_same(
        result, refitted(result.folds, lambda a, b: cdist(a, b) ** 3, noise=0 * NOISE, drift=linear), 1e-7
    )


@pytest.mark.parametrize("folds", [None, 3])
def test_the_variance_holds_a_nugget_unless_another_reading_shares_it(folds):
    x, model = np.r_[X[:28], X[:2]], kernel() + rf.scaled(rf.NuggetKernel(), 0.5).double()
    result = rf.condition(model, rf.Observation(x, Y, noise=NOISE), drift=1).cross_validate(folds)
    expected = refitted(result.folds, lambda a, b: matern32(a, b) + 0.5 * (cdist(a, b) == 0), x, drift=linear)
    assert_same(result, expected, 1e-6)


def test_wide_folds_of_an_ill_conditioned_system():
    x = np.linspace(0, 1, 60)
    model, folds = rf.RBFKernel(lengthscale=0.06).double(), (x > 0.3) & (x < 0.7)
    result = rf.condition(model, rf.Observation(x, np.sin(9 * x))).cross_validate(folds)
    alone = rf.condition(model, rf.Observation(x[~folds], np.sin(9 * x[~folds])))
    assert_near(result.variance[folds], alone.variance(x[folds]), 1e-9)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_point_is_left_out_with_its_whole_gradient(solver):
    def condition(values, slopes):
        data = [
            rf.Observation(X[:8][values], Y[:8][values], noise=0.01),
            rf.Observation(X[8:12][slopes], C[:4][slopes], op=rf.Gradient(), noise=0.2),
        ]
        return rf.condition(kernel(), *data, drift=1, solver=solver)

    post, others = condition(slice(None), slice(None)), condition(slice(None), [0, 2, 3])
    expected = others.mean(X[9:10], rf.Gradient())[0], others.variance(X[9:10], rf.Gradient())[0] + 0.2
    for folds in (None, [0] * 4 + [1] * 5 + [2, 0, 1]):
        result = post.cross_validate(folds)
        assert result.mean.shape == (16,)
        assert_near(torch.stack([result.mean[10:12], result.variance[10:12]]), torch.stack(expected), 1e-5)


def test_a_batch_of_kernels():
    batched = rf.scaled(rf.MaternKernel(nu=1.5, batch_shape=torch.Size([2])), 2.0).double()
    batched.base_kernel.lengthscale = torch.tensor([1.0, 0.3], dtype=torch.float64).view(2, 1, 1)
    data = rf.Observation(X, np.stack([Y, -Y, 2 * Y])[:, None], noise=NOISE)
    result = rf.condition(batched, data, drift=1).cross_validate(4)
    mean, variance = refitted(result.folds, drift=linear)
    assert_near(torch.stack([-result.mean[1, 1], result.variance[1]]), np.stack([mean, variance]), 1e-6)
    assert result.rmse.shape == (3, 2) and "averaged over (3, 2)" in repr(result)


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_noise_free_repeats(solver):
    rows, folds = np.r_[:30, 0, 1], np.r_[np.arange(30) % 3, 0, 2]
    post = rf.condition(kernel(), rf.Observation(X[rows], Y[rows]), drift=1, solver=solver)
    mean, variance = refitted(np.r_[0, -1, folds[2:30]], noise=0 * NOISE, drift=linear)
    mean[1], variance[1] = Y[1], 0
    assert_same(post.cross_validate(folds), (mean[rows], variance[rows]), 1e-5)
    loo = post.cross_validate()
    assert not loo.variance[[0, 1, 30, 31]].any() and loo.crps.isfinite()


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_data_that_are_all_equal(value, solver):
    post = rf.condition(kernel(), rf.Observation(X, np.full(30, value), covariates=C), drift=0, solver=solver)
    assert_near(post.drift_coefficients, [value, 0, 0], 1e-9)
    assert_near(post.mean(X + 0.1, covariates=-C), value, 1e-9)
    assert_near(post.cross_validate().mean, value, 1e-9)


def test_labels_of_any_kind():
    post, numbers = posterior(), BLOCKS @ [3, 1]
    expected, names = refitted(numbers), [f"block {number}" for number in numbers]
    for labels in (
        names,
        pd.Series(names, dtype="category"),
        pd.DataFrame(BLOCKS),
        list(torch.tensor(BLOCKS)),
    ):
        assert_same(post.cross_validate(labels), expected, 1e-10)
    assert sorted(post.cross_validate(4).folds.bincount().tolist()) == [7, 7, 8, 8]
    assert torch.equal(post.cross_validate(4).folds, post.cross_validate(torch.tensor(4)).folds)


def test_labels_may_count_the_dropped_rows():
    kept, labels = np.arange(30) % 7 > 0, BLOCKS[:, 0]
    post = rf.condition(kernel(), rf.Observation(X, np.where(kept, Y, np.nan), noise=NOISE, missing="drop"))
    expected = refitted(labels[kept], x=X[kept], y=Y[kept], noise=NOISE[kept])
    for folds in (np.where(kept, labels, np.nan), labels[kept]):
        assert_same(post.cross_validate(folds), expected, 1e-10)
    with pytest.raises(ValueError, match="25 data, or the 30 before"):
        post.cross_validate(labels[:9])


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "at least 2"),
        (31, "at most the number of data"),
        (2.5, "must be an integer"),
        ([0] * 30, "two different labels"),
        ([0, 1], "each of the 30 data"),
        ([0, 1] * 14 + [0, np.nan], "no label in row 29"),
    ],
)
def test_bad_folds(folds, message):
    with pytest.raises((TypeError, ValueError), match=message):
        posterior().cross_validate(folds)


def test_a_fold_that_alone_determines_a_coefficient():
    post = rf.condition(kernel(), rf.Observation(X, Y, covariates=np.arange(30) == 5), drift=0)
    for folds, rows in [(None, "row 5,"), (np.arange(30) // 2, "rows 4, 5,")]:
        with pytest.raises(ValueError, match=f"without {rows} the other data cannot determine the drift"):
            post.cross_validate(folds)


def test_scores(tmp_path):
    rf.save(posterior().cross_validate(), tmp_path / "loo")
    loo, (mean, variance) = rf.load(tmp_path / "loo"), refitted(np.arange(30))
    law, steps = scipy.stats.norm(mean, np.sqrt(variance)), np.linspace(0, 30, 3001)[:, None]
    crps = scipy.integrate.simpson(law.cdf(Y - steps) ** 2 + law.sf(Y + steps) ** 2, dx=0.01, axis=0)
    low, high = law.interval(0.9)
    assert_near(loo.crps, crps.mean(), 1e-6)
    assert_near(loo.coverage(0.9), np.mean((low < Y) & (high > Y)), 1e-12)
    assert_near(loo.standardized_residuals, (Y - mean) / law.std(), 1e-8)
    assert f"30 data in 30 folds: rmse {np.sqrt(np.mean((Y - mean) ** 2)):.4g}," in repr(loo)


def test_the_score_is_differentiable():
    def score(y, noise):
        return rf.condition(kernel(), rf.Observation(X, y, noise=noise), drift=0).cross_validate(5).crps

    inputs = [torch.tensor(value, requires_grad=True) for value in (Y, NOISE)]
    assert torch.autograd.gradcheck(score, inputs, fast_mode=True)
