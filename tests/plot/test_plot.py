import sys

import numpy as np
import pytest
import torch

import torchrf as rf
from torchrf import diagnostics, plot

pyplot = pytest.importorskip("matplotlib.pyplot")
MouseEvent = pytest.importorskip("matplotlib.backend_bases").MouseEvent


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def value_shown(ax, point):
    """The number behind the pixel at these coordinates."""
    return ax.images[0].get_cursor_data(MouseEvent("", ax.figure.canvas, *ax.transData.transform(point)))


def ramp(x):
    return x @ x.new_tensor([1.0, 10.0, 100.0][: x.shape[1]])


def test_paths_are_sorted_lines_on_the_given_axes():
    ax = pyplot.subplots()[1]
    assert plot.paths([[3, 1, 2], [0, 0, 1]], [0.3, 0.1, 0.2], ax=ax, color="red") is ax
    assert [line.get_ydata().tolist() for line in ax.lines] == [[1, 2, 3], [0, 1, 0]]
    assert ax.get_xlabel() and ax.get_ylabel() and ax.lines[1].get_color() == "red"


@pytest.mark.parametrize("domain", [rf.Box(2, 3), rf.Grid(30, 2, 3), torch.linspace(2, 3, 9)], ids=repr)
def test_a_path_brings_its_domain(domain):
    f = rf.RandomField(rf.MaternKernel(), domain).rsample((2, 2))
    x, y = plot.paths(f).lines[3].get_data()
    assert (x[0], x[-1]) == (2, 3)
    assert np.allclose(y, f(x)[1, 1].detach().cpu(), atol=1e-4)


@pytest.mark.parametrize("periodic", [False, True])
def test_an_image_is_upright_with_a_colour_bar(periodic):
    grid = rf.Grid((5, 3), [1, 0], [3, 1], periodic=periodic)
    ax = plot.image(ramp(grid.points).reshape(5, 3), grid)
    for node in grid.points[[0, 2, 13]]:
        assert value_shown(ax, node.tolist()) == pytest.approx(ramp(node[None]).item())
    assert ax.get_ylim()[0] < ax.get_ylim()[1]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_1$", "$x_2$") and ax.images[0].colorbar


def test_an_image_is_blank_outside_its_domain():
    ax = plot.image(rf.RandomField(rf.MaternKernel(), rf.Ball([0, 0], 1)).sample((3,)), resolution=30)
    assert value_shown(ax, (0.9, 0.9)) is np.ma.masked and np.isfinite(value_shown(ax, (0, 0.9)))
    assert ax.get_title() == "first of 3 paths"


def test_scattered_values():
    x = torch.rand(20, 2)
    assert np.allclose(plot.image(ramp(x), x).collections[0].get_offsets(), x.cpu())
    assert plot.landscape(ramp(x), x).collections[0].colorbar


def test_a_landscape_spans_its_domain_and_values():
    ax = plot.landscape(ramp, rf.Box([0, 0], [4, 1]), resolution=10)
    assert ax.xy_dataLim.extents.tolist() == [0, 0, 4, 1]
    assert ax.zz_dataLim.intervalx.tolist() == [0, 14]


@pytest.mark.parametrize("columns", [None, 1, 3])
@pytest.mark.parametrize("domain", [rf.Grid((5, 9, 3)), rf.Box([0, 0, 0], [1, 1, 1])], ids=repr)
def test_slices_cut_through_one_point(domain, columns):
    ax = columns and pyplot.subplots(1, columns)[1]
    panels = plot.slices(ramp, domain, ax, at=[0.25, 0.75, 1.0], resolution=5)
    assert [value_shown(panel, (1, 0.5)) for panel in panels] == pytest.approx([106, 58.5, 60.25])
    assert len({panel.images[0].get_clim() for panel in panels}) == 1


def test_centers_and_convergence():
    field = rf.RandomField(rf.MaternKernel(), rf.Box([0, 0], [2, 1]), method="newton", rank=12)
    ax = plot.centers(field, resolution=21)
    assert np.array_equal(ax.lines[0].get_xydata(), field.expansion.centers.cpu())
    assert value_shown(ax, (0.3, 0.4)) == pytest.approx(
        field.truncation_variance([[0.3, 0.4]]).sqrt().item(), 1e-4
    )
    curve, guide = plot.convergence(field, rate=2.5).lines
    assert np.array_equal(curve.get_ydata(), field.expansion.history[1:].cpu())
    assert np.polyfit(*np.log(guide.get_data()), 1)[0] == pytest.approx(-2.5)


def test_a_posterior_has_its_band():
    post = rf.condition(rf.MaternKernel(lengthscale=0.01), rf.Observation([0.0], [0.0]))
    band = plot.posterior(post, rf.Box(0, 1), level=0.9).collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(1.64485, abs=1e-4)


def test_a_variogram_is_set_against_each_axis_of_its_kernel():
    estimate = diagnostics.variogram(torch.randn(9, 9), rf.Grid((9, 9)))
    _, *lines = plot.variogram(estimate, rf.MaternKernel(0.5, [0.1, 0.4]), nugget=0.2).lines
    for line, lengthscale in zip(lines, (0.1, 0.4), strict=True):
        assert np.allclose(line.get_ydata(), 1.2 - np.exp(-line.get_xdata() / lengthscale))


def test_a_spectrum_is_set_against_its_kernel():
    ax = plot.spectrum(diagnostics.spectrum(torch.randn(32), rf.Grid(32)), rf.MaternKernel(0.5, 1.0))
    omega, density = ax.lines[1].get_data()
    assert np.allclose(density, 1 / (np.pi * (1 + omega**2)))


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: plot.image(torch.ones(3, 3)), "domain is missing"),
        (lambda: plot.image(torch.ones(3), rf.Grid(3)), "plot.paths"),
        (lambda: plot.image(torch.ones(4, 3), rf.Grid((3, 4))), "must end in the shape"),
        (lambda: plot.slices(ramp, rf.Grid((3, 3, 3)), at=[0, 0, 2]), "at must be"),
        (lambda: plot.centers(rf.RandomField(rf.MaternKernel(), rf.Grid(9), method="fft")), "newton"),
    ],
)
def test_bad_input_leaves_no_figure(draw, words):
    with pytest.raises(ValueError, match=words):
        draw()
    assert not pyplot.get_fignums()


def test_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot.paths([1.0, 2.0], [0.0, 1.0])


def test_a_model_is_not_taken_for_its_samples():
    kernel, line = rf.MaternKernel(), rf.Box(0, 1)
    field, post = rf.RandomField(kernel, rf.Grid(9)), rf.condition(kernel, rf.Observation([0.5], [1.0]))
    for model, remedy in ((kernel, "RandomField"), (field, r"field\.sample"), (post, r"\.mean")):
        for use in (plot.paths, diagnostics.variogram):
            with pytest.raises(TypeError, match=f"no values.*{remedy}"):
                use(model, line)


def test_map_coordinates_are_written_in_full():
    ax = plot.image(torch.rand(5, 5), rf.Grid((5, 5), [500_000, 5_700_000], [502_000, 5_702_000]))
    assert "5701000" in [label.get_text() for label in ax.get_yticklabels()]


def test_arrows_and_streamlines_follow_the_vectors():
    def turning(x):
        return torch.stack([0.5 - x[:, 1], x[:, 0] - 1.0], 1)

    grid = rf.Grid((21, 11), 0.0, [2.0, 1.0])
    values = turning(grid.points).unflatten(0, grid.shape)
    for given in ((values, grid), (turning, grid.points), (turning, rf.Box([0, 0], [2, 1]))):
        shown = plot.arrows(*given, resolution=7).collections[0]
        np.testing.assert_allclose(np.c_[shown.U, shown.V], np.c_[0.5 - shown.Y, shown.X - 1], atol=1e-6)
    lines = plot.streamlines(values, grid, start_points=[[1.3, 0.5]]).collections[0]
    radii = np.linalg.norm(np.concatenate(lines.get_segments()) - [1.0, 0.5], axis=1)
    np.testing.assert_allclose(radii, 0.3, atol=0.01)
    flow = rf.RandomField(rf.DivergenceFreeKernel(rf.RBFKernel(), 2), grid).sample((3,))
    assert plot.arrows(flow).get_title() == "first of 3 paths"
    with pytest.raises(ValueError, match="f has 2 outputs"):
        plot.image(flow)
    with pytest.raises(ValueError, match="must have two outputs"):
        plot.arrows(values[..., 0], grid)
