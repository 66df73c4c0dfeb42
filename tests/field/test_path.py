import math
import pickle

import numpy as np
import pytest
import torch

import torchrf as rf
from tests.jobs import batched, rbf

SQUARE = rf.Box([0, 0], [1, 1])


@pytest.fixture(params=["fft", "newton"])
def f(request):
    return rf.RandomField(rf.MaternKernel(2.5, 0.5), SQUARE, method=request.param).sample((3, 2))


def test_forms_of_points(f):
    wanted = f(torch.tensor([[0.0, 1.0], [1.0, 1.0]]))
    for x in (
        [[0, 1], [1, 1]],
        np.array([[0, 1], [1, 1]]),
        np.array([[1.0, 1], [0, 1]])[::-1],
        torch.tensor([[0, 1], [1, 1]]),
    ):
        torch.testing.assert_close(f(x), wanted)
    assert f([]).shape == f(torch.empty(0, 2)).shape == (3, 2, 0)
    assert f(torch.empty(0, 2), rf.Gradient()).shape == (3, 2, 0, 2)


def test_a_grid_gives_its_shape(f):
    grid = rf.Grid((4, 5), 0.1, 0.9)
    torch.testing.assert_close(f(grid), f(grid.points).reshape(3, 2, 4, 5))
    assert f(grid, rf.Gradient()).shape == (3, 2, 4, 5, 2)


@pytest.mark.parametrize("kernel", [lambda: rbf(0.5), lambda: batched(1)])
@pytest.mark.parametrize(
    "index", [0, -1, slice(1, 3), (2, 1), (..., 0), [2, 0], torch.tensor([True, False, True]), None]
)
def test_indexing_is_that_of_the_values(kernel, index):
    field = rf.RandomField(kernel(), rf.Grid(9), method="fft", mean=2.0)
    f, x = field.sample((3,) if field.batch_shape else (3, 2)), torch.rand(4)
    parts = (*(index if isinstance(index, tuple) else (index,)), slice(None))
    torch.testing.assert_close(f[index](x), f(x)[parts])
    torch.testing.assert_close(f[index].values(), f.values()[parts])
    assert len(list(f)) == len(f) == 3


def test_no_paths():
    field = rf.RandomField(rbf(0.1), rf.Grid((40, 40)), method="fft")
    assert field.sample((0,)).values().shape == (0, 40, 40)
    assert field.sample((0,))(torch.rand(3, 2)).shape == (0, 3)


@pytest.mark.parametrize(
    ("domain", "point"),
    [
        (SQUARE, [1.01, 0.5]),
        (rf.Grid((8, 8)), [-3.0, 0.5]),
        (rf.Ball([0, 0], 1), [0.9, 0.9]),
        (rf.Region(SQUARE, lambda x: x[:, 0] < x[:, 1]), [0.9, 0.1]),
        (torch.eye(2), [0.5, 2.0]),
    ],
)
def test_outside_the_domain(domain, point):
    with pytest.warns(rf.AccuracyWarning, match="1 of 1 points lie outside") as caught:
        rf.RandomField(rbf(0.7), domain).sample()([point])
    assert caught[0].filename == __file__
    assert rf.RandomField(rbf(0.7), domain, validate=False).sample()([point]).isfinite().all()


def test_an_average_that_reaches_outside_warns(f):
    with pytest.warns(rf.AccuracyWarning, match="outside"):
        f([[0.95, 0.5]], rf.Average([[0.1, 0.0], [-0.1, 0.0]]))


@pytest.mark.parametrize("method", ["fft", "newton"])
def test_a_derivative_that_truncation_spoils_warns(method):
    kernel, x = rf.MaternKernel(2.5, 0.5), torch.rand(30, 2)
    with pytest.warns(rf.AccuracyWarning, match="derivatives=2"):
        rf.RandomField(kernel, SQUARE, method=method).sample()(x, rf.Laplacian())
    with pytest.raises(rf.SmoothnessError, match=r"up to order 2.*order 3"):
        rf.RandomField(kernel, SQUARE, method=method).sample()(x, rf.Partial((2, 1)))


def test_operators_with_data_per_point(f):
    x, direction = torch.rand(5000, 2), torch.randn(5000, 2)
    op = rf.Directional(direction) + rf.Identity() * (lambda x: x[:, 0])
    torch.testing.assert_close(
        f(x, op), (f(x, rf.Gradient()) * direction).sum(-1) + x[:, 0] * f(x), rtol=1e-4, atol=1e-4
    )


def test_a_path_keeps_its_own_coefficients_and_loads_others():
    field = rf.RandomField(rbf(0.5), SQUARE)
    z, x = torch.randn(field.num_coefficients), torch.rand(5, 2)
    f, other = field.path(z), field.sample()
    wanted = f(x)
    z.zero_()
    other(x)
    other.load_state_dict(f.state_dict())
    torch.testing.assert_close(f(x), wanted)
    torch.testing.assert_close(other(x), wanted)


def test_to_another_dtype(f):
    x = torch.rand(5, 2)
    wanted = f(x).double()
    torch.testing.assert_close(f.to(torch.float64)(x), wanted, rtol=0, atol=1e-5)


def test_a_region_with_a_lambda_does_not_stop_saving():
    f = rf.RandomField(rbf(0.5), rf.Region(SQUARE, lambda x: x[:, 0] < 0.5)).sample()
    assert pickle.loads(pickle.dumps(f))([[0.2, 0.2]]) == f([[0.2, 0.2]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f([[0.5, math.nan]]), "NaN"),
        (lambda f: f([[0.5, math.inf]]), "finite"),
        (lambda f: f(torch.zeros(4, 3)), "dimension 2"),
        (lambda f: f(torch.zeros(2)), r"\(n, 2\)"),
        (lambda f: f(torch.zeros(4, 2), "gradient"), "op must be"),
        (lambda f: f.values(), "Grid or a point set"),
    ],
)
def test_bad_input_is_named(f, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(f)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", ["cholesky", "fft", "lanczos", "newton"])
def test_a_gross_loss_of_variance_between_a_grids_nodes_is_reported(method):
    grid = rf.Grid((9, 9), upper=800.0)
    centres = rf.Grid((8, 8), 50.0, 750.0).points
    field = rf.RandomField(rf.scaled(rf.MaternKernel(0.5, 100.0), 1e-4), grid, method=method)
    field.sample()(grid.points[::3])
    with pytest.warns(UserWarning, match="between those of Grid"):
        values = field.sample((200,))(centres)
    assert values.var() < 0.9e-4
    smooth = rf.RandomField(rf.MaternKernel(2.5, 400.0), grid, method=method)
    assert smooth.sample()(centres).shape == (64,)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_posterior_on_points_says_that_it_lacks_variance_at_others(double):
    x = SQUARE.interior(40)
    post = rf.condition(rf.MaternKernel(1.5, 0.1), rf.Observation(x[:5], torch.zeros(5), noise=0.1))
    f = post.field(x).sample()
    f(x[10:30])
    with pytest.warns(UserWarning, match="between those of PointSet"):
        f((x[:10] + x[10:20]) / 2)


def test_dates_are_refused_with_a_remedy(f):
    with pytest.raises(TypeError, match="count them in a unit"):
        f(np.array(["2020-01-01", "2020-01-08"], dtype="datetime64[D]"))
