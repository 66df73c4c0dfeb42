"""Data on the globe: posteriors, inference, files, the command, pictures and the variogram."""

import io

import matplotlib
import numpy as np
import pyro
import pytest
import torch
from matplotlib import pyplot

import torchrf as rf
from tests.sphere.reference import (
    awkward,
    drawn_covariance,
    legendre_series,
    matern,
    scattered,
    sphere_matern_variances,
)
from torchrf.cli import main

pytestmark = pytest.mark.usefixtures("double")
matplotlib.use("agg")

KERNELS = {
    "chord": (lambda: rf.MaternKernel(1.5, 4000.0), lambda x, y: matern(x, y, 1.5, 4000)),
    "sphere": (
        lambda: rf.SphereMaternKernel(2.5, 4000.0),
        lambda x, y: legendre_series(sphere_matern_variances(2.5, 4000 / 6371), x, y),
    ),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("on_grid", [False, True])
def test_posteriors_and_their_fields_are_those_of_a_dense_solve(name, on_grid, dtype):
    (kernel, between), data = KERNELS[name], torch.cat([awkward(6371)[::2], scattered(25, 6371)]).to(dtype)
    y, domain = torch.randn(30, dtype=dtype), rf.LonLatGrid((21, 40), 6371, dtype=dtype)
    post = rf.condition(kernel(), rf.Observation(data, y, noise=0.01))
    rows = torch.tensor([0, 1, 40, 39, 420, 421, 839])
    x = domain.exact_points[rows] if on_grid else awkward(6371)
    field = post.field(domain if on_grid else rf.Sphere(6371, dtype=dtype))
    weights = torch.linalg.solve(between(data, data) + 0.01 * torch.eye(30), between(data, x)).T
    wanted = between(x, x) - weights @ between(data, x)
    assert field.report.method == "spherical_harmonics" and post.mean(domain).shape == domain.shape
    torch.testing.assert_close(post.mean(x), weights @ y.double(), rtol=0, atol=1e-5)
    drawn = drawn_covariance(field, lambda f: f.values().flatten()[rows] if on_grid else f(x))
    assert (drawn - wanted).abs().max() <= 1e-3 * post.variance(domain).max()
    if on_grid:
        steps = torch.eye(7)[[0, 0, 0, 4]] - torch.eye(7)[[1, 2, 3, 5]]
        found, exact = ((steps @ matrix @ steps.T).diagonal() for matrix in (drawn, wanted))
        torch.testing.assert_close(found, exact, rtol=0.01, atol=0)


@pytest.mark.parametrize("on_sphere", [pytest.param(True, marks=pytest.mark.slow), False])
def test_gradients_are_observed_and_predicted_along_the_surface(on_sphere):
    x, slope, new = scattered(30), torch.tensor([1.0, -2.0, 0.5]), awkward()
    kernel = rf.SphereMaternKernel(4.5, 2.0) if on_sphere else rf.MaternKernel(4.5, 2.0)
    gradient, laplacian = (op if on_sphere else rf.Surface(op) for op in (rf.Gradient(), rf.Laplacian()))
    slopes = slope - x * (x @ slope)[:, None]
    post = rf.condition(kernel, rf.Observation(x, slopes, op=gradient), rf.Observation(x[:1], x[:1] @ slope))
    torch.testing.assert_close(
        post.mean(new, gradient), slope - new * (new @ slope)[:, None], rtol=0, atol=0.01
    )
    torch.testing.assert_close(post.mean(new, laplacian), -2 * new @ slope, rtol=0, atol=0.05)
    f = post.field(rf.Sphere(), derivatives=1, tol=0.02).sample()
    torch.testing.assert_close(f(x, rf.Gradient()), slopes, rtol=0, atol=1e-5)


def test_derivatives_in_space_are_never_taken_silently():
    x, kernel = scattered(12), rf.MaternKernel()
    with pytest.warns(rf.AccuracyWarning, match=r"Surface\(Gradient\(\)\)"):
        rf.condition(kernel, rf.Observation(x, x[:, 0])).mean(x, rf.Gradient())
    with pytest.warns(rf.AccuracyWarning, match="Surface"):
        post = rf.condition(kernel, rf.Observation(x, x, op=rf.Gradient()))
    with pytest.raises(ValueError, match="Surface"):
        post.field(rf.Sphere())


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rf.MaternKernel, rf.SphereMaternKernel])
def test_many_data_are_fitted_and_cross_validated(kind):
    x, new = scattered(3500, 6371), awkward(6371)
    f = rf.RandomField(rf.scaled(kind(1.5, 1600.0), 4.0), rf.Sphere(6371), tol=1e-4).sample()
    post = rf.fit(rf.scaled(kind(1.5), 1.0), rf.Observation(x, f(x) + 0.3 * torch.randn(len(x)), noise=0.09))
    assert post.report.solver == "sparse"
    assert post.kernel.base_kernel.lengthscale.item() == pytest.approx(1600, rel=0.15)
    with torch.no_grad():
        assert ((post.mean(new) - f(new)).abs() < 4 * post.std(new)).all()
        held_out = post.cross_validate()
    scores = (post.observations[0].y - held_out.mean).square() / held_out.variance
    assert scores.mean().item() == pytest.approx(1, abs=0.08)


def test_a_field_is_a_pyro_prior():
    grid = rf.LonLatGrid((6, 12))
    field = rf.RandomField(rf.SphereMaternKernel(1.5), grid, ranges={"lengthscale": (0.8, 2.0)})

    def model():
        length = pyro.sample("length", pyro.distributions.Uniform(0.8, 2.0))
        values = rf.pyro.sample("f", field, params={"lengthscale": length}).values()
        pyro.sample(
            "y", pyro.distributions.Normal(values, 0.3).to_event(2), obs=grid.points[:, 2].view(6, 12)
        )

    pyro.clear_param_store()
    guide = pyro.infer.autoguide.AutoDelta(model)
    svi = pyro.infer.SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), pyro.infer.Trace_ELBO())
    losses = [svi.step() for _ in range(10)]
    assert losses[-1] < losses[0] - 20


def test_fields_paths_and_posteriors_are_saved():
    x, kernel = scattered(9, 2.0), rf.SphereMaternKernel(1.5, 1.5)
    post = rf.condition(kernel, rf.Observation(x, x[:, 0], op=rf.Partial((0, 1, 0)), noise=0.1))
    prior = rf.RandomField(kernel, rf.LonLatGrid((12, 24), 2.0))
    saved, stream = (
        [post, prior.sample(), rf.RandomField(kernel, rf.Sphere(2.0)).sample(), prior],
        io.BytesIO(),
    )
    rf.save(saved, stream)
    loaded = rf.load(io.BytesIO(stream.getvalue()))
    assert torch.equal(loaded[0].mean(x), post.mean(x)) and torch.equal(loaded[2](x), saved[2](x))
    assert torch.equal(loaded[1].values(), saved[1].values())
    assert torch.equal(loaded[3].path(saved[1].coefficients)(x), prior.path(saved[1].coefficients)(x))


def test_the_command_writes_the_items_of_a_data_set(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "sample --kernel sphere-matern --nu 1.5 --lengthscale 4000 --radius 6371 --lonlat 9 16 --paths 3"
    assert main([*flags.split(), "--dtype", "float64", "--out", "maps.npy", "--plot", "maps.png"]) == 0
    field = rf.RandomField(
        rf.SphereMaternKernel(1.5, 4000.0).cpu(), rf.LonLatGrid((9, 16), 6371, device="cpu")
    )
    np.testing.assert_allclose(np.load("maps.npy"), rf.FieldDataset(field, 3, 0)[:], atol=1e-12, strict=True)
    assert main(["sample", "--lonlat", "4", "8", "--lengthscale", "1", "--out", "shards"]) == 0
    for wrong, cause in [
        ("--grid 4 8 --lengthscale 1", "--lonlat"),
        ("--lonlat 4 8 --periodic", "--periodic"),
        ("--lonlat 4 8 --grid 4", "not allowed"),
        ("--grid 4 --radius 2", "needs --lonlat"),
    ]:
        assert main(["sample", *wrong.split(), "--out", "shards"]) != 0 and cause in capsys.readouterr().err


def test_a_map_has_north_up_and_east_to_the_right():
    grid = rf.LonLatGrid((6, 12), 2.0)
    for f, domain in [
        (grid.points[:, 1] + grid.points[:, 2], grid),
        (lambda x: x[:, 1] + x[:, 2], rf.Sphere(2.0)),
    ]:
        (image,) = rf.plot.image(f, domain, resolution=6).images
        assert image.origin == "upper" and list(image.get_extent()) == [0, 360, -90, 90]
        np.testing.assert_allclose(image.get_array().ravel(), grid.points[:, 1:].sum(1).cpu(), atol=1e-12)
    dots = rf.plot.image([1.0, 2.0], rf.from_lonlat([-10, 20], [30, -40], 5.0)).collections[0]
    np.testing.assert_allclose(dots.get_offsets(), [[350, 30], [20, -40]])
    pyplot.close("all")


@pytest.mark.parametrize("shape", [(5, 8), (4, 7)])
@pytest.mark.parametrize("masked", [False, True])
def test_the_variogram_along_great_circles(shape, masked):
    grid, edges = rf.LonLatGrid(shape, 6371), np.array([0, 5100, 11000, 15500, 21000])
    values = np.ma.masked_greater(torch.randn(1, grid.size).cpu().numpy(), 1 if masked else 99)
    x = grid.points.cpu().numpy()[~np.ma.getmaskarray(values)[0]] / 6371
    i, j = np.triu_indices(len(x), 1)
    distance = 6371 * np.arctan2(np.linalg.norm(np.cross(x[i], x[j]), axis=1), (x[i] * x[j]).sum(1))
    halves = (values.compressed()[i] - values.compressed()[j]) ** 2 / 2
    count, lengths, sums = (np.histogram(distance, edges, weights=w)[0] for w in (None, distance, halves))
    for points in (grid, grid.points):
        found = rf.diagnostics.variogram(values, points, bins=edges, great_circle=True)
        assert found.count.tolist() == count.tolist()
        np.testing.assert_allclose([found.distance.cpu(), found.gamma.cpu()], [lengths / count, sums / count])
    lags, curve = rf.plot.variogram(found, rf.SphereMaternKernel(2.5, 6371.0)).lines[1].get_data()
    series = np.polynomial.legendre.legval(np.cos(lags / 6371), sphere_matern_variances(2.5, 1.0))
    np.testing.assert_allclose(curve, 1 - series, atol=1e-9)
    pyplot.close("all")
    with pytest.raises(ValueError, match="from_lonlat"):
        rf.diagnostics.variogram(torch.rand(9), torch.rand(9, 2), great_circle=True)


@pytest.mark.parametrize("radius", [1.0, 6378.0, 6.371e6])
def test_a_posteriors_field_must_be_on_the_sphere_of_its_data(radius):
    x = rf.from_lonlat([0.0, 90.0, 200.0], [10.0, -40.0, 60.0], 6371.0)
    post = rf.condition(rf.SphereMaternKernel(1.5, 1000.0), rf.Observation(x, [1.0, 2.0, 3.0], noise=0.1))
    grid = rf.LonLatGrid((4, 8), radius)
    for call in (post.field, lambda grid: post.covariance(grid.points)):
        with pytest.raises(ValueError, match="must lie on the surface of the sphere of radius 6371"):
            call(grid)


def test_a_forgotten_radius_is_reported():
    lon, lat = torch.linspace(0, 330, 12), torch.linspace(-70, 70, 12)
    post = rf.condition(rf.MaternKernel(1.5, 3000.0), rf.Observation(rf.from_lonlat(lon, lat, 6371), lat))
    for ask in (
        lambda: post.mean(rf.from_lonlat([5.0], [50.0])),
        lambda: post.variance(rf.LonLatGrid((3, 6), 6371e3)),
        lambda: post.field(rf.LonLatGrid((3, 6))),
    ):
        with pytest.warns(rf.AccuracyWarning, match="sphere of radius 6371, but these points"):
            ask()
    # Aloft, and deep inside.
    assert post.mean(rf.LonLatGrid((3, 6), 6381)).shape == (3, 6)
    assert post.mean([[0.0, 0.0, 100.0]]).shape == (1,)


@pytest.mark.parametrize("lon", [[-10.0, 25.0], [170.0, 195.0]])
def test_a_region_is_drawn_in_one_piece(lon):
    ax = rf.plot.image([1.0, 2.0], rf.from_lonlat(lon, [40, 60], 6371))
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 0], lon)
    assert np.ptp(ax.get_xlim()) < 50
    pyplot.close(ax.figure)
