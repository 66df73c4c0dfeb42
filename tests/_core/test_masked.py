"""A masked entry is missing: it is dropped or refused, and never read as its fill value."""

import numpy as np
import pytest
import torch

import torchrf as rf
from tests.conditioning.reference import assert_near
from torchrf import diagnostics

pytestmark = pytest.mark.usefixtures("double")

GENERATOR = np.random.default_rng(0)
X, TARGETS = GENERATOR.random((25, 2)), GENERATOR.random((4, 2))
Y = np.sin(4 * X).sum(1) + 0.2 * GENERATOR.standard_normal(25)
NOISE = np.linspace(0.01, 0.1, 25)
KEPT = np.arange(25) % 6 != 2


def hide(values, where):
    values = np.array(values)
    values[where] = -9999
    return np.ma.masked_equal(values, -9999)


def kriged(*arguments, **options):
    return rf.condition(rf.MaternKernel(2.5, 0.3), rf.Observation(*arguments, **options)).mean(TARGETS)


@pytest.mark.parametrize(
    ("x", "y", "noise"),
    [
        (X, hide(Y, ~KEPT), NOISE),
        (hide(X, (~KEPT, 1)), Y, NOISE),
        (X, Y, hide(NOISE, ~KEPT)),
        (list(hide(X, (2, 0))), list(hide(Y, [8, 14])), hide(NOISE, 20)),
        (X, [hide(Y, ~KEPT), hide(Y, ~KEPT)], NOISE),
    ],
)
def test_observations_drop_masked_rows(x, y, noise):
    found = kriged(x, y, noise=noise)
    assert_near(found, kriged(X[KEPT], Y[KEPT], noise=NOISE[KEPT]).expand_as(found), 1e-12)


@pytest.mark.filterwarnings("ignore:.*prototype")
def test_masked_tensors_and_gradients():
    y = torch.masked.masked_tensor(torch.tensor(Y), torch.tensor(KEPT))
    assert_near(kriged(X, y), kriged(X[KEPT], Y[KEPT]), 1e-12)
    options = {"op": rf.Gradient(), "noise": 0.1}
    assert_near(kriged(X, hide(X**2, ~KEPT), **options), kriged(X[KEPT], X[KEPT] ** 2, **options), 1e-12)
    assert rf.Observation(X.astype("f4"), hide(Y.astype("f4"), 0)).y.dtype == torch.float32


def test_data_sets_with_different_masks_warn():
    with pytest.warns(rf.AccuracyWarning, match="4 rows are masked in only some"):
        found = kriged(X, [hide(Y, ~KEPT), Y])
    assert_near(found[0], kriged(X[KEPT], Y[KEPT]), 1e-10)


def test_fitting_and_regression_drop_masked_rows():
    def results(x, y):
        post = rf.fit(rf.scaled(rf.MaternKernel(), 1.0), rf.Observation(x, y))
        model = rf.ThinPlateRegressor().fit(x, y)
        return [*post.mean(TARGETS).tolist(), *model.predict(TARGETS), model.score(x, y)]

    assert_near(results(hide(X, 2), hide(Y, [8, 14, 20])), results(X[KEPT], Y[KEPT]), 1e-9)


@pytest.mark.parametrize("on_grid", [False, True])
def test_variograms_leave_out_masked_pairs(on_grid):
    grid, edges = rf.Grid((5, 5)), [0.0, 0.3, 0.6, 0.9]
    points = grid.points.cpu().numpy() if on_grid else X
    samples = np.ma.stack([hide(Y, ~KEPT), hide(Y**2, [0, 1]), hide(-(Y**3), ~KEPT)])
    found = diagnostics.variogram(samples, grid if on_grid else points, bins=edges)
    i, j = np.triu_indices(25, 1)
    halves = (samples[:, i] - samples[:, j]) ** 2 / 2
    bins = np.digitize(np.linalg.norm(points[i] - points[j], axis=1), edges)
    assert_near(found.gamma, [halves[:, bins == k].mean() for k in (1, 2, 3)], 1e-10)


def test_a_variogram_drops_masked_points():
    found = diagnostics.variogram(hide(Y, [14, 20]), hide(X, ([2, 8], 0)), bins=3)
    expected = diagnostics.variogram(Y[KEPT], X[KEPT], bins=3)
    assert_near(found.gamma, expected.gamma, 1e-12)
    assert torch.equal(found.count, expected.count)


def test_pictures_leave_a_gap():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    from torchrf import plot

    shown = plot.image(hide(Y, ~KEPT), rf.Grid((5, 5)), figure.add_subplot()).images[0].get_array()
    assert shown.count() == KEPT.sum()
    assert shown.min() == Y[KEPT].min()


@pytest.mark.parametrize(
    "call",
    [
        lambda: rf.condition(rf.MaternKernel(), rf.Observation(X, Y)).mean(hide(TARGETS, 0)),
        lambda: rf.RandomField(rf.MaternKernel(), hide(X, 0)),
        lambda: rf.MaternKernel(lengthscale=[1.0, np.ma.masked]),
        lambda: rf.Observation(X, Y, noise=np.ma.masked),
        lambda: rf.ThinPlateRegressor(0.1).fit(X, Y).predict(hide(TARGETS, 0)),
        lambda: diagnostics.check(np.ma.stack([hide(Y, 0)] * 3), rf.MaternKernel(), X),
    ],
)
def test_elsewhere_a_masked_entry_is_refused(call):
    with pytest.raises(ValueError, match="masked entries"):
        call()
