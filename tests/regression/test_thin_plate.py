import pickle
import subprocess
import sys

import mpmath
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RBFInterpolator
from sklearn.base import clone, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchrf as rf
from tests.conditioning.reference import assert_near
from torchrf.regression import thin_plate


def sample(count=50, dim=2, noise=0.1, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.random((count, dim))
    return x, np.sin(4 * x).sum(1) + noise * generator.standard_normal(count), generator.random((20, dim))


@pytest.mark.parametrize("dim", [1, 2, 5])
@pytest.mark.parametrize("noise", [0.0, 0.05, "gcv", "reml"])
def test_matches_scipy(dim, noise):
    x, y, t = sample(30, dim)
    model = rf.ThinPlateRegressor(noise).fit(3 * x, y)
    assert isinstance(noise, str) or model.smoothing_ == model.noise_ == noise
    assert isinstance(model.predict(t), np.ndarray)
    assert_near(model.predict(3 * t), RBFInterpolator(3 * x, y, smoothing=model.smoothing_)(3 * t), 1e-7)


@pytest.mark.parametrize(
    ("name", "step"), [("topo", 1), ("volcano", 7), pytest.param("volcano", 1, marks=pytest.mark.slow)]
)
def test_matches_scipy_on_heights(shared_data, name, step):
    table = shared_data(name).to_numpy()[::step]
    x, y = table[:, :2], table[:, 2]
    t = x.min(0) + np.ptp(x, axis=0) * np.random.default_rng(0).random((300, 2))
    assert_near(rf.ThinPlateRegressor(0).fit(x, y).predict(t), RBFInterpolator(x, y)(t), 1e-7)


def test_matches_fields_tps(shared_data):
    data, oracle = (
        shared_data("chicago_ozone"),
        shared_data("oracle_fields_tps_ozone").set_index("quantity").value,
    )
    x = data[["east_mi", "north_mi"]]
    x = (x - x.min()) / (x.max() - x.min())
    model = rf.ThinPlateRegressor().fit(x, data.ozone)
    assert round(model.effective_df_, 1) == oracle.effective_df
    assert round(model.gcv_, 2) == oracle.gcv_minimum
    assert model.noise_**0.5 == pytest.approx(oracle.sigma_gcv, abs=1e-3)

    def residuals(fitted):
        return np.quantile(data.ozone - fitted.predict(x), [0, 0.25, 0.5, 0.75, 1])

    # Its search stops 0.7% short of the minimum, at a lambda that is ours over 4π.
    assert_near(
        residuals(rf.ThinPlateRegressor(4 * np.pi * oracle["lambda"]).fit(x, data.ozone)),
        oracle["resid_min":],
        1e-3,
    )
    assert model.smoothing_ == pytest.approx(4 * np.pi * oracle["lambda"], rel=0.01)
    assert np.abs(residuals(model) - oracle["resid_min":]).max().round(3) <= 5e-3


@pytest.mark.parametrize("noise", [0, "gcv", "reml"])
def test_swiss_rainfall(shared_data, noise):
    data = shared_data("sic97")
    given, withheld = data[data.train == 1], data[data.train == 0]
    model = rf.ThinPlateRegressor(noise).fit(given[["x", "y"]], given.rainfall)
    assert round(np.sqrt(np.mean((model.predict(withheld[["x", "y"]]) - withheld.rainfall) ** 2)), 1) == 63.5


@given(st.integers(0, 1000), st.integers(1, 3), st.floats(-5, 5), st.sampled_from(["gcv", "reml"]))
def test_invariant_under_similarities(seed, dim, exponent, noise):
    x, y, t = sample(25, dim, seed=seed)
    turn = 10**exponent * np.linalg.qr(np.random.default_rng(seed).standard_normal((dim, dim)))[0]
    plain = rf.ThinPlateRegressor(noise).fit(x, y).predict(t, return_std=True)
    moved = rf.ThinPlateRegressor(noise).fit((x + 100) @ turn, y).predict((t + 100) @ turn, return_std=True)
    assert_near(moved, plain, 1e-6)


def test_bakhvalov_tends_to_it():
    x, y, t = sample(10, 2)
    limit = rf.ThinPlateRegressor(0.05).fit(x, y).predict(t)

    def bakhvalov(decades):
        """(64) to (66), in arithmetic wide enough for c = 1/ω₀²."""
        with mpmath.workdps(2 * decades + 30):
            b, c = decades * mpmath.log(10) + 1 - mpmath.euler, mpmath.mpf(10) ** (2 * decades)

            def matrix(points):
                distances = np.linalg.norm(points[:, None] - x, axis=2)
                return mpmath.matrix(
                    [[c + (r and r**2 * (mpmath.log(r) - b)) for r in row] for row in distances]
                )

            return np.array(matrix(t) * mpmath.lu_solve(matrix(x) + 0.05 * mpmath.eye(10), y.tolist()), float)

    torch.set_default_dtype(torch.float64)
    ours = rf.condition(rf.ThinPlateKernel(omega0=1e-3), rf.Observation(x, y, noise=0.05))
    assert_near(ours.mean(t), bakhvalov(3), 1e-6)
    # The gap closes like 1/b, that is, like 1/ln(1/ω₀).
    gaps = [np.abs(bakhvalov(decades) - limit).max() for decades in (3, 30, 300)]
    assert gaps[1] < gaps[0] / 7
    assert gaps[2] < min(gaps[1] / 9, 1e-3)


@pytest.mark.parametrize("noise", ["gcv", "reml"])
def test_recovers_the_noise_and_covers_the_truth(noise):
    x, y, t = sample(400)
    model = rf.ThinPlateRegressor(noise).fit(x, y)
    mean, std = model.predict(t, return_std=True)
    assert model.noise_ == pytest.approx(0.01, rel=4 * (2 / 400) ** 0.5)
    assert (np.abs(mean - np.sin(4 * t).sum(1)) < 3 * std).all()
    assert std.max() < 0.1
    assert_near(model.posterior().variance(t).sqrt(), std, 1e-9)


def test_amplitude_by_reml_at_a_known_noise():
    x, y, _ = sample()
    free = rf.ThinPlateRegressor("reml").fit(x, y)
    known = rf.ThinPlateRegressor(free.noise_, fit_amplitude=True).fit(x, y)
    assert known.amplitude_ == pytest.approx(free.amplitude_, rel=1e-8)


def test_paths():
    x, y, t = sample(15)
    model = rf.ThinPlateRegressor(0).fit(x, y)
    draws = model.sample_y(np.vstack([x, t]), 4000)
    mean, std = model.predict(t, return_std=True)
    assert_near(draws[:15], np.tile(y[:, None], 4000), 1e-6)
    assert_near(draws[15:].mean(1), mean, 5 * std.max() / 4000**0.5)
    assert_near(draws[15:].var(1), std**2, (1e-3 + 5 * (2 / 4000) ** 0.5) * std.max() ** 2)


def test_several_outputs():
    x, y, t = sample()
    mean, std = rf.ThinPlateRegressor().fit(x, np.c_[y, 10 * y]).predict(t, return_std=True)
    alone = rf.ThinPlateRegressor().fit(x, y).predict(t, return_std=True)
    assert_near(mean, np.outer(alone[0], [1, 10]), 1e-8)
    assert_near(std, np.outer(alone[1], [1, 10]), 1e-8)


def test_tensors_give_tensors(dtype):
    x, y, t = (torch.as_tensor(item, dtype=dtype) for item in sample())
    mean, std = rf.ThinPlateRegressor().fit(x, y).predict(t, return_std=True)
    assert mean.dtype == std.dtype == dtype
    assert_near(mean, rf.ThinPlateRegressor().fit(*sample()[:2]).predict(sample()[2]), 1e-5)


@pytest.mark.parametrize("noise", ["gcv", "reml", 0])
@pytest.mark.parametrize("count", [3, 4, 20])
@pytest.mark.parametrize("slope", [0.0, 2.0])
def test_planes_are_reproduced(noise, count, slope):
    x, _, t = sample(count)
    mean, std = rf.ThinPlateRegressor(noise).fit(x, 1 + slope * x[:, 0]).predict(t, return_std=True)
    assert_near(mean, 1 + slope * t[:, 0], 1e-9)
    assert np.isfinite(std).all()


def test_repeated_points():
    x, y, t = sample()
    twice = np.vstack([x, x])
    assert_near(rf.ThinPlateRegressor(0).fit(twice, np.r_[y, y]).predict(t), RBFInterpolator(x, y)(t), 1e-8)
    assert 0.005 < rf.ThinPlateRegressor().fit(twice, np.r_[y + 0.1, y - 0.1]).noise_ < 0.04
    with pytest.raises(ValueError, match=r"rows 0 and 50.*noise"):
        rf.ThinPlateRegressor(0).fit(twice, np.r_[y, y + 1])


def test_large_data_choose_the_smoothing_on_a_subset(monkeypatch):
    monkeypatch.setattr(thin_plate, "DENSE_LIMIT", 200)
    monkeypatch.setattr(thin_plate, "_SUBSET", 200)
    x, y, t = sample(400)
    with pytest.warns(rf.AccuracyWarning, match="200 of the 400"):
        model = rf.ThinPlateRegressor().fit(x, y)
    assert_near(model.predict(t), np.sin(4 * t).sum(1), 0.15)


def test_scikit_learn_conventions():
    x, y, t = sample(80)
    model = rf.ThinPlateRegressor("reml")
    assert is_regressor(model)
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        model.predict(t)
    assert cross_val_score(make_pipeline(StandardScaler(), model), x, y, cv=3).min() > 0.9
    assert GridSearchCV(model, {"noise": [0.01, 100.0]}, cv=3).fit(x, y).best_params_ == {"noise": 0.01}
    assert model.fit(x, y).score(x, y, y**2) == pytest.approx(
        r2_score(y, model.predict(x), sample_weight=y**2)
    )
    assert_near(pickle.loads(pickle.dumps(model)).predict(t), model.predict(t), 0)
    with pytest.raises(ValueError, match="columns"):
        model.fit(pd.DataFrame(x, columns=["a", "b"]), y).predict(pd.DataFrame(t, columns=["b", "a"]))


@pytest.mark.filterwarnings("ignore:Estimator ThinPlateRegressor does not inherit")
@pytest.mark.parametrize("noise", ["gcv", "reml", 0.1])
def test_check_estimator(noise):
    not_applicable = {"check_fit1d": "x of shape (n,) is n points on a line, as everywhere in torchrf"}
    results = check_estimator(
        rf.ThinPlateRegressor(noise), expected_failed_checks=not_applicable, on_skip=None
    )
    assert sum(result["status"] == "passed" for result in results) >= 50


def test_arrays_of_objects_and_points_on_a_line():
    x, t = np.linspace(0, 3, 12), np.array([0.4, 1.7])
    model = rf.ThinPlateRegressor(0).fit(x.astype(object), np.sin(x).astype(object))
    assert_near(model.predict(t.astype(object)), RBFInterpolator(x[:, None], np.sin(x))(t[:, None]), 1e-9)


@pytest.mark.slow
def test_needs_no_scikit_learn():
    script = (
        "import sys; sys.modules['sklearn'] = None; import torchrf as rf; "
        "print(rf.ThinPlateRegressor(0).fit([0, 1, 3], [0, 2, 6]).predict([2]).round(9))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "[4.]\n"


@pytest.mark.parametrize(
    ("noise", "x", "y", "message"),
    [
        ("aic", [0, 1, 2], [0, 1, 2], "noise must be"),
        (-1.0, [0, 1, 2], [0, 1, 2], "noise must be"),
        ("gcv", [0, 1, 2], [0, 1], "y must have shape"),
        ("gcv", [0, 1, 2], [0, np.nan, 2], "NaN.*row 1"),
        ("gcv", [[i, 2 * i] for i in range(6)], range(6), "collinear"),
        ("gcv", [[0, 0], [1, 0]], [0, 1], "too few"),
    ],
)
def test_bad_input_leaves_it_unfitted(noise, x, y, message):
    model = rf.ThinPlateRegressor(noise)
    with pytest.raises(ValueError, match=message):
        model.fit(x, y)
    assert vars(model) == model.get_params()


def test_each_output_is_drawn_at_its_own_amplitude():
    rng, count = np.random.default_rng(0), 2000
    x, t = rng.random((30, 2)), rng.random((4, 2))
    model = rf.ThinPlateRegressor().fit(x, np.sin(4 * x) * [1, 50])
    (mean, std), draws = model.predict(t, return_std=True), model.sample_y(t, n_samples=count)
    assert draws.shape == (4, 2, count)
    np.testing.assert_allclose((draws.mean(-1) - mean) / std, 0, atol=5 / count**0.5)
    np.testing.assert_allclose(draws.std(-1) / std, 1, atol=5 / (2 * count) ** 0.5)
