"""The non-stationary kernel against Paciorek and Schervish's formula, entry by entry."""

import gpytorch
import mpmath
import numpy as np
import pytest
import torch
from torch import nn

import torchrf as rf
from tests.conditioning.reference import array
from tests.io.test_round_trip import check_field
from tests.kernels.cases import widening
from torchrf.kernels import freeze

pytestmark = pytest.mark.usefixtures("double")
gk = gpytorch.kernels


def matern(r):
    return (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)


def textbook(shape, field, x, y):
    def sigmas(points):
        lengths = array(field(points.double()))
        lengths = lengths.reshape(-1, 1, 1) * np.eye(x.shape[1]) if lengths.ndim < 3 else lengths
        return zip(array(points.double()), lengths @ lengths.transpose(0, 2, 1), strict=True)

    def entry(u, a, v, b):
        mean, det = (a + b) / 2, np.linalg.det
        return (
            (det(a) * det(b)) ** 0.25
            / det(mean) ** 0.5
            * shape(((u - v) @ np.linalg.solve(mean, u - v)) ** 0.5)
        )

    return torch.tensor([[entry(*left, *right) for right in sigmas(y)] for left in sigmas(x)])


def sheared(x):
    return torch.diag_embed(0.5 + x) + 0.2 * (3 * x[:, :, None] - x[:, None, :]).sin()


def network():
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1), nn.Softplus())


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
@pytest.mark.parametrize("field", [widening, sheared])
@pytest.mark.parametrize("gradients", [False, True])
def test_is_the_textbooks_in_map_coordinates(dim, field, gradients, dtype):
    def lengths(x):
        return 2e4 * field((x - 5.7e6) / 2e4)

    x = (5.7e6 + 2e4 * torch.rand(6, dim)).to(dtype)
    kernel = rf.NonstationaryKernel(rf.MaternKernel(1.5), lengths).to(dtype)
    found = kernel(x.clone().requires_grad_(gradients), x[:4]).to_dense()
    assert found.dtype == dtype
    tolerance = 2e-6 if dtype == torch.float32 else 1e-13
    torch.testing.assert_close(found.double(), textbook(matern, lengths, x, x[:4]), rtol=0, atol=tolerance)


def test_bases_and_their_own_lengthscales():
    base = (
        rf.scaled(gk.MaternKernel(1.5).initialize(lengthscale=1.0), 2.0)
        + gk.RBFKernel().initialize(lengthscale=0.5) * rf.MaternKernel(0.5, 3.0)
        + gk.RQKernel().initialize(lengthscale=2.0, alpha=1.0)
    )

    def shape(r):
        return 2 * matern(r) + np.exp(-2 * r**2 - r / 3) + 1 / (1 + r**2 / 8)

    x = torch.rand(5, 2)
    torch.testing.assert_close(
        rf.NonstationaryKernel(base, sheared)(x).to_dense(), textbook(shape, sheared, x, x)
    )


def test_constant_fields_give_the_stationary_kernels():
    x, lengths = torch.rand(6, 2), torch.tensor([0.7, 0.1])
    turn = torch.linalg.matrix_exp(torch.tensor([[0.0, -2.5], [2.5, 0.0]]))
    for value, stationary in (
        (torch.tensor(0.3), rf.MaternKernel(1.3, 0.3)),
        (0.3 * torch.eye(2), rf.MaternKernel(1.3, 0.3)),
        (lengths.diag(), rf.MaternKernel(1.3, lengths)),
        (turn * lengths, rf.AnisotropicKernel.from_angles(rf.MaternKernel(1.3), lengths, 2.5)),
    ):
        kernel = rf.NonstationaryKernel(rf.MaternKernel(1.3), lambda x, v=value: v.expand(len(x), *v.shape))
        torch.testing.assert_close(kernel(x).to_dense(), stationary(x).to_dense())


@pytest.mark.parametrize("gap", [0.0, 0.3])
def test_second_derivatives_against_mpmath(gap):
    def exact(x, y):
        a, b = (mpmath.mpf(1) / 2 + u**2 for u in (x, y))
        z = mpmath.sqrt(10 / (a**2 + b**2)) * abs(x - y)
        return mpmath.sqrt(2 * a * b / (a**2 + b**2)) * (1 + z + z**2 / 3) * mpmath.exp(-z)

    covariance = freeze(rf.NonstationaryKernel(rf.MaternKernel(2.5), lambda x: 0.5 + x[:, 0] ** 2))
    x, y = torch.tensor([[0.4]], requires_grad=True), torch.tensor([[0.4 + gap]])
    for i, j in ((1, 0), (1, 1), (2, 1), (2, 2)):
        found = covariance(rf.Partial((i,)).at(x), rf.Partial((j,)).at(y))
        with mpmath.workdps(40):
            assert found.item() == pytest.approx(
                float(mpmath.diff(exact, (0.4, 0.4 + gap), (i, j))), 1e-10, 1e-10
            )
        assert torch.autograd.grad(found, x)[0].isfinite()


def test_tiles_call_the_field_once_on_flat_points():
    shapes = []

    def field(x):
        shapes.append(tuple(x.shape))
        return sheared(x)

    tiles = rf.operators.Functionals(torch.rand(3, 320, 2))
    with torch.no_grad():
        found = freeze(rf.scaled(rf.NonstationaryKernel(rf.MaternKernel(1.5), field), 1.0))(tiles, tiles)
    assert shapes == [(960, 2)]
    x = tiles.points[2]
    torch.testing.assert_close(found[2, -3:, :3], textbook(matern, sheared, x[-3:], x[:3]))


@pytest.mark.parametrize("spelling", ["module", "closure"])
def test_a_float32_network_is_followed(spelling):
    net, x, y = network().float(), torch.rand(12, 2), torch.randn(12)
    kernel = rf.NonstationaryKernel(rf.MaternKernel(1.5), net if spelling == "module" else lambda u: net(u))
    field, post = rf.RandomField(kernel, x), rf.condition(kernel, rf.Observation(x, y, noise=0.1))
    field.rsample((2,)).values().square().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in net.parameters())
    field.sample()
    with torch.no_grad():
        net[2].bias -= 2
        field.sample()
        expected = textbook(matern, lambda u: net(u.float()), x, x)
        mean = expected @ torch.linalg.solve(expected + 0.1 * torch.eye(12), y)
        for found, wanted in (
            (kernel(x).to_dense(), expected),
            (field.covariance(x), expected),
            (post.mean(x), mean),
        ):
            torch.testing.assert_close(found, wanted, rtol=0, atol=2e-3)


def test_a_fit_finds_a_slope_in_any_units():
    class Slope(nn.Module):
        def __init__(self, slope):
            super().__init__()
            self.slope = nn.Parameter(torch.tensor(slope, dtype=torch.float32))

        def forward(self, x):
            return 1e-6 * (self.slope * x[:, 0] / 1e4).exp()

    x, fitted = 1e4 * torch.rand(40, 1), Slope(0.0)
    truth = textbook(matern, lambda u: 500 * (2 * u[:, 0] / 1e4).exp(), x, x) + 1e-4 * torch.eye(40)
    y = torch.randn(20, 40) @ torch.linalg.cholesky(truth).T
    kernel = rf.NonstationaryKernel(rf.MaternKernel(1.5), fitted)
    rf.fit(kernel, rf.Observation(x, y, noise=1e-4), learn_noise=False)
    assert fitted.slope.item() == pytest.approx(2, abs=0.3)
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(5e8, 0.2)


def test_avoids_the_function_that_imports_sympy(monkeypatch):
    monkeypatch.delattr(torch, "broadcast_shapes")
    kernel = rf.NonstationaryKernel(rf.MaternKernel(batch_shape=[3]), widening)
    assert rf.RandomField(kernel, torch.rand(4, 2)).sample().values().shape == (3, 4)


def test_is_saved():
    base = rf.scaled(rf.MaternKernel(1.5), 2.0) + rf.RBFKernel()
    check_field(rf.RandomField(rf.NonstationaryKernel(base, network()), rf.Grid((4, 3))))
    kernel = rf.NonstationaryKernel(rf.MaternKernel(1.5), sheared)
    check_field(rf.RandomField(kernel, rf.Grid((4, 3))), external={"sheared": sheared})


def test_gpytorchs_initial_lengthscale_is_warned_of():
    with pytest.warns(UserWarning, match=r"0\.693, which multiplies"):
        rf.NonstationaryKernel(gk.ScaleKernel(gk.MaternKernel()), widening)


@pytest.mark.parametrize(
    ("base", "cause"),
    [
        (lambda: rf.WendlandKernel(1, 4), "compactly supported"),
        (lambda: rf.MaternKernel() + rf.SphericalKernel(), "compactly supported"),
        (lambda: rf.MaternKernel(1.5, [1.0, 2.0]), "ARD"),
        (lambda: rf.MaternKernel() + rf.RBFKernel(active_dims=[0]), "active_dims"),
        (lambda: rf.PolyharmonicKernel(1), "conditionally"),
        (gk.PeriodicKernel, "Periodic"),
        (lambda: rf.MaternKernel() + rf.NuggetKernel(), "Nugget"),
        (lambda: rf.MaternKernel() + gk.ConstantKernel(), "constant"),
    ],
)
def test_other_bases_are_refused(base, cause):
    with pytest.raises(ValueError, match=cause):
        rf.NonstationaryKernel(base(), widening)


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        (lambda x: x[:, 0], r"positive.*0\.0 at the point \[0\.0, 0\.0\]"),
        (lambda x: x[:, 0] - 2, "positive.*-2"),
        (lambda x: x[:, 0] / x[:, 0], "NaN"),
        (lambda x: 1 + x, r"shape \(\d+, 2\).*diag_embed"),
        (lambda x: torch.tensor(0.1), r"shape \(\)"),
        (lambda x: torch.diag_embed(x / x), "finite.*NaN"),
        (lambda x: torch.diag_embed(x), "singular"),
        (lambda x: (1 + x)[:, :, None] * (3 - x)[:, None], "singular"),
        (lambda x: torch.diag_embed(-1 - x), "negative"),
    ],
)
def test_bad_fields_are_refused(field, cause):
    kernel, grid = rf.NonstationaryKernel(rf.MaternKernel(), field), rf.Grid((3, 3))
    for use in (
        lambda: kernel(grid.points).to_dense(),
        lambda: rf.RandomField(kernel, grid),
        lambda: rf.fit(kernel, rf.Observation(grid.points, torch.randn(9))),
    ):
        with pytest.raises(ValueError, match=f"lengthscale must.*{cause}"):
            use()
