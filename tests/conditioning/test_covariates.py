"""Covariates, the drift's coefficients and missing data, against the textbook's saddle-point system."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchrf as rf
from tests.conditioning.reference import array, assert_near, krige, matern32

rng = np.random.default_rng(0)
X, T = rng.random((30, 2)), rng.random((7, 2))
C, CT = rng.standard_normal((30, 2)), rng.standard_normal((7, 2))
Y = np.sin(4 * X).sum(1) + C @ [2.0, -1.0] + 0.1 * rng.standard_normal(30)


def kernel(lengthscale=0.3):
    made = rf.scaled(rf.MaternKernel(nu=1.5), 1.0).double()
    made.base_kernel.lengthscale, made.outputscale = torch.tensor([lengthscale, 2.0], dtype=torch.float64)
    return made


def posterior(covariates=C, drift=0, noise=0.01, **options):
    data = rf.Observation(X, Y, noise=noise, covariates=covariates)
    return rf.condition(kernel(), data, drift=drift, **options)


def textbook(t, at_t, degree=0):
    """The covariates ride along as further coordinates, which the kernel ignores."""

    def design(p):
        return np.column_stack([*[np.ones(len(p)), p[:, :2]][: degree + 1], p[:, 2:]])

    points, targets = np.column_stack([X, C]), np.column_stack([array(t), array(at_t)])
    return krige(lambda a, b: matern32(a[:, :2], b[:, :2]), points, Y, targets, 0.01, design)


def least_squares(design, y=Y):
    whiten = np.linalg.inv(np.linalg.cholesky(matern32(X, X) + 0.01 * np.eye(30)))
    return np.linalg.lstsq(whiten @ design, whiten @ y.T, rcond=None)[0].T


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize("drift", [None, 0, 1])
def test_kriging_with_covariates(drift, solver):
    post = posterior(drift=drift, solver=solver)
    mean, covariance, likelihood = textbook(T, CT, -1 if drift is None else drift)
    assert_near(post.mean(T, covariates=CT), mean, 1e-6)
    assert_near(post.std(T, covariates=CT), np.sqrt(covariance.diagonal()), 1e-6)
    assert_near(post.covariance(T, covariates=CT), covariance, 1e-6)
    assert_near(post.covariance(T[:3], T, covariates=CT[:3], covariates2=CT), covariance[:3], 1e-6)
    assert_near(post.log_likelihood(), likelihood, 1e-8)


def test_units_and_offsets_of_covariates_do_not_matter():
    post = posterior(C * [1e-9, 1.0] + [0.0, 1e7])
    assert_near(post.mean(T, covariates=CT * [1e-9, 1.0] + [0.0, 1e7]), textbook(T, CT)[0], 1e-7)


def test_coefficients_are_in_the_users_units_and_order():
    x, c, y = 10 * X + [30.0, -7.0], 5 * C + 20, np.stack([Y, Y**2])
    post = rf.condition(kernel(3.0), rf.Observation(x, y, noise=0.01, covariates=c), drift=2)
    u, v = x.T
    expected = least_squares(np.column_stack([u**0, u, v, u * u, u * v, v * v, c]), y)
    np.testing.assert_allclose(array(post.drift_coefficients), expected, rtol=1e-7)
    own = posterior(drift=lambda p: p.sin())
    assert_near(own.drift_coefficients, least_squares(np.column_stack([np.sin(X), C])), 1e-9)
    assert posterior(None, drift=None).drift_coefficients.shape == (0,)


def test_a_column_that_the_kernels_polynomial_holds_gets_a_zero():
    data = rf.Observation(X, 1 + X @ [2.0, 3.0] + 4 * np.sin(5 * X[:, 0]) + 5 * C[:, 0], covariates=C[:, 0])
    post = rf.condition(
        rf.PolyharmonicKernel(3), data, drift=lambda p: torch.stack([p[:, 1], (5 * p[:, 0]).sin()], 1)
    )
    assert_near(post.drift_coefficients, [1.0, 2.0, 3.0, 0.0, 4.0, 5.0], 1e-8)


def test_covariates_under_operators_equal_a_drift_function():
    def wave(p):
        return (3 * p).sin()

    def slopes(p):
        return 3 * np.cos(3 * p)[:, :, None] * np.eye(2)

    def data(values, gradients):
        return [
            rf.Observation(X, Y, noise=0.01, covariates=values),
            rf.Observation(T, CT, op=rf.Gradient(), noise=0.1, covariates=gradients),
        ]

    post = rf.condition(kernel(), *data(wave(torch.tensor(X)), slopes(T)), drift=0)
    same = rf.condition(kernel(), *data(None, None), drift=lambda p: torch.cat([p[:, :1] ** 0, wave(p)], 1))
    assert_near(post.drift_coefficients, same.drift_coefficients, 1e-9)
    for given in (wave, slopes(X)):
        assert_near(post.mean(X, rf.Gradient(), covariates=given), same.mean(X, rf.Gradient()), 1e-9)
    op = rf.Partial((0, 1))
    assert_near(post.covariance(T, op2=op, covariates=wave), same.covariance(T, op2=op), 1e-9)


def test_data_frames_are_matched_by_name():
    table, new = pd.DataFrame(C, columns=["a", "b"]), pd.DataFrame(CT, columns=["a", "b"]).assign(site="s")
    halves = [
        rf.Observation(X[:9], Y[:9], noise=0.01, covariates=table[:9]),
        rf.Observation(X[9:], Y[9:], noise=0.01, covariates=table[["b", "a"]][9:]),
    ]
    post = rf.condition(kernel(), *halves, drift=0)
    assert_near(post.mean(T, covariates=new[["site", "b", "a"]]), textbook(T, CT)[0], 1e-9)
    with pytest.raises(ValueError, match=r"lack the columns \['b'\]"):
        post.mean(T, covariates=new[["a", "site"]])
    dummies = posterior(table.assign(b=table.b > 0))
    assert_near(dummies.drift_coefficients, least_squares(np.c_[np.ones(30), C[:, 0], C[:, 1] > 0]), 1e-9)


def test_a_constant_covariate_is_an_intercept():
    assert_near(
        posterior(np.c_[np.ones(30), C], None).drift_coefficients, posterior().drift_coefficients, 1e-9
    )


@pytest.mark.parametrize(
    ("covariates", "drift", "message"),
    [
        (np.c_[C, np.full(30, 0.1)], 0, "covariate 2 is constant .* the drift"),
        (np.zeros(30), None, "covariate 0 is constant and zero"),
        (np.c_[C, C @ [1.0, 0.3]], None, "covariate 2 is collinear .* covariates before it"),
        (np.c_[C + 100, C @ [1.0, 0.3]].astype("f4"), 0, "covariate 2 is collinear"),
        (pd.DataFrame({"east": 3 * X[:, 0] + 1}), 1, "covariate 'east' is collinear .* the drift"),
        (rng.random((30, 30)), 0, "too few data"),
        (C.T, 0, r"covariates must have shape \(30, p\)"),
        (np.where(np.arange(30) == 4, np.nan, 1.0), 0, "covariates hold NaN or infinity in row 4"),
    ],
)
def test_bad_covariates_of_the_data(covariates, drift, message):
    with pytest.raises(ValueError, match=message):
        posterior(covariates, drift)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (None, "covariates are missing"),
        (CT[:, 0], "must have 2 columns"),
        (CT[:5], r"covariates must have shape \(7, p\)"),
        (CT * np.nan, "covariates must be finite"),
        (lambda p: p[:, 0], "must have 2 columns"),
    ],
)
def test_bad_covariates_of_a_prediction(covariates, message):
    post = posterior()
    for method in (post.mean, post.variance, post.covariance, post.field):
        with pytest.raises(ValueError, match=message):
            method(T, covariates=covariates)


def test_covariates_on_one_side_only():
    with pytest.raises(ValueError, match="the data have none"):
        posterior(None).mean(T, covariates=CT)
    with pytest.raises(ValueError, match="covariates2 are missing"):
        posterior().covariance(T, T, covariates=CT)
    with pytest.raises(ValueError, match="same covariates"):
        rf.condition(kernel(), rf.Observation(X, Y, covariates=C), rf.Observation(T, CT[:, 0]))


def test_noise_free_repeats_must_have_equal_covariates():
    x, y = np.r_[X, X[:1]], np.r_[Y, Y[:1]]
    twice = rf.condition(kernel(), rf.Observation(x, y, covariates=np.r_[C, C[:1]]), drift=0)
    assert_near(twice.drift_coefficients, posterior(noise=0.0).drift_coefficients, 1e-9)
    with pytest.raises(ValueError, match="different covariates, in row 30"):
        rf.condition(kernel(), rf.Observation(x, y, covariates=np.r_[C, C[1:2]]), drift=0)


def test_gradients_reach_the_covariates():
    def predict(c, at):
        post = posterior(c)
        return post.mean(T[:2], covariates=at), post.std(T[:2], covariates=at), post.drift_coefficients

    inputs = [torch.tensor(value, requires_grad=True) for value in (C[:, 0], CT[:2, 0])]
    assert torch.autograd.gradcheck(predict, inputs, fast_mode=True)


def test_fit_finds_the_effect_of_a_covariate_that_varies_only_among_repeats():
    x, treated = np.r_[X, X], np.repeat([0.0, 1.0], 30)
    y = np.sin(4 * x).sum(1) + 3 * treated + 0.1 * np.random.default_rng(1).standard_normal(60)
    post = rf.fit(kernel(), rf.Observation(x, y, covariates=treated), drift=0)
    # In a balanced design, generalised least squares gives the mean difference.
    assert_near(post.drift_coefficients[1], (y[30:] - y[:30]).mean(), 1e-8)
    assert 0.07 < post.observations[0].noise.sqrt() < 0.14


@pytest.mark.parametrize(
    ("domain", "method"),
    [
        (rf.Grid((6, 5), dtype=torch.float64), "fft"),
        (rf.Grid((6, 7), dtype=torch.float32), "newton"),
        (rf.PointSet(T), "auto"),
    ],
    ids=str,
)
def test_fields_with_covariates_on_their_points(domain, method):
    values = np.random.default_rng(2).standard_normal((*domain.shape, 2))
    mean, covariance, _ = textbook(domain.exact_points, values.reshape(-1, 2))
    field = posterior().field(domain, covariates=values, method=method, tol=1e-2)
    centre = field.path(torch.zeros(field.num_coefficients, dtype=domain.dtype))
    assert_near(centre.values().flatten(), mean, 1e-5)
    assert_near(centre(domain.points[[5, 2]]), mean[[5, 2]], 1e-5)
    assert_near(field.covariance(domain.points), covariance, 1e-2 * covariance.max())
    with pytest.raises(ValueError, match="only on the domain's own points"):
        centre([[0.123, 0.456]])
    with pytest.raises(ValueError, match="no derivatives"):
        centre(domain.points, rf.Partial((1, 0)))


def test_a_continuous_domain_needs_a_function():
    box = rf.Box([0.4, 0.4], [0.6, 0.6], dtype=torch.float64)
    field, t = posterior().field(box, covariates=torch.cos, method="newton", tol=1e-2), 0.4 + 0.2 * T
    mean, covariance, _ = textbook(t, np.cos(t))
    assert_near(field.path(torch.zeros(field.num_coefficients, dtype=box.dtype))(t), mean, 1e-9)
    assert_near(field.covariance(t), covariance, 1e-2 * covariance.max())
    with pytest.raises(ValueError, match="as a function of x"):
        posterior().field(box, covariates=CT)


def test_saving_keeps_covariates(tmp_path):
    y = np.where(np.arange(30) == 3, np.nan, Y)
    data = rf.Observation(X, y, covariates=pd.DataFrame(C, columns=["a", "b"]), missing="drop")
    post = rf.condition(kernel(), data, drift=1)
    paths = post.field(T, covariates=CT).sample((2,))
    for name, item in [("post", post), ("paths", paths)]:
        rf.save(item, tmp_path / name)
    loaded, swapped = rf.load(tmp_path / "post"), pd.DataFrame(CT[:, ::-1], columns=["b", "a"])
    assert torch.equal(loaded.mean(T, covariates=swapped), post.mean(T, covariates=CT))
    assert torch.equal(loaded.observations[0].kept, data.kept)
    assert torch.equal(rf.load(tmp_path / "paths").values(), paths.values())


def test_missing_rows_are_dropped():
    x, y, c, noise = X.copy(), Y.copy(), pd.DataFrame(C).astype("Float64"), np.full(30, 0.01)
    x[1, 0], y[2], c.iloc[3, 1], noise[4] = np.nan, np.nan, pd.NA, np.nan
    y = np.ma.masked_array(y, np.arange(30) == 5)
    data = rf.Observation(x, y, noise=noise, covariates=c, missing="drop")
    kept = ~np.isin(np.arange(30), [1, 2, 3, 4, 5])
    assert data.kept.tolist() == kept.tolist()
    for actual, given in [(data.x, X), (data.y, Y), (data.covariates, C), (data.noise, noise)]:
        assert_near(actual, given[kept], 0)
    assert rf.Observation(X, Y, missing="drop").kept is None
    assert len(rf.Observation(X, Y, covariates=np.ma.masked_array(C, C > 1)).x) == (C <= 1).all(1).sum()


def test_a_gap_in_one_data_set_is_dropped_from_all():
    y = np.stack([Y, Y])
    y[:, 0] = y[1, 1] = np.nan
    with pytest.warns(rf.AccuracyWarning, match="1 rows are missing in only some data sets"):
        assert rf.Observation(X, y, missing="drop").y.shape == (2, 28)


def test_what_is_not_merely_missing():
    with pytest.raises(ValueError, match="all data are missing"):
        rf.Observation(X, Y * np.nan, missing="drop")
    with pytest.raises(ValueError, match="all data are missing"):
        rf.condition(kernel(), rf.Observation(X, np.ma.masked_all(30)))
    with pytest.raises(ValueError, match="infinity"):
        rf.Observation(X, Y * np.inf, missing="drop")
    with pytest.raises(ValueError, match='missing="drop"'):
        rf.Observation(X, Y * np.nan)
    with pytest.raises(ValueError, match="missing must be"):
        rf.Observation(X, Y, missing="ignore")
