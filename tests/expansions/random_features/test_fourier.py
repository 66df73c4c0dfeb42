"""Random features: the ensemble's covariance, how near Gaussian the paths are, and their gradients."""

import math

import gpytorch
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchrf as rf
from tests.battery import check_by_sampling, check_points, kernel_matrix
from tests.jobs import DOMAINS, KERNELS, having, rbf

pytestmark = pytest.mark.usefixtures("double")
both_methods = pytest.mark.parametrize("method", ["fourier", "turning_bands"])
FEW = {"fourier": {"frequencies": 64}, "turning_bands": {"lines": 16}}


def cube(dim, dtype=None):
    return rf.Box([0.0] * dim, [1.0] * dim, dtype=dtype)


def rough(nu=0.5):
    return rf.MaternKernel(nu=nu, lengthscale=0.1)


def assert_mean(samples, wanted, slack=1e-4):
    """Within five standard errors, along the first axis."""
    allowed = 5 * samples.std(0) / math.sqrt(len(samples)) + slack * wanted.abs()
    assert ((samples.mean(0) - wanted).abs() <= allowed + 1e-12).all()


def conditional_covariance(field, x, count, op=None):
    """The covariance `(count, n, n)` of each path given its frequencies, which is far less noisy than its values."""
    f = field.sample((count,))
    at = rf.operators.functionals(x, op)
    lattice = field.expansion.long_range is not None
    features = torch.cat([part.features(at) for part in f._basis.parts[lattice:]], -2)
    return features.mT @ features + (f._basis.parts[0].covariance(at, at) if lattice else 0)


class Stable(gpytorch.kernels.Kernel):
    """exp(−r^1.5) in a norm of choice: a user's own kernel."""

    has_lengthscale = True
    is_stationary = True
    norm = 2

    def forward(self, x1, x2, diag=False, **params):
        lags = x1 - x2 if diag else x1[..., None, :] - x2[..., None, :, :]
        lags = lags / (self.lengthscale if diag else self.lengthscale[..., None, :])
        return torch.exp(-((lags.abs() ** self.norm).sum(-1).clamp(min=1e-300) ** (1.5 / self.norm)))


def piecewise(q, lengthscale, **options):
    return having(gpytorch.kernels.PiecewisePolynomialKernel(q, **options), lengthscale=lengthscale)


MORE_KERNELS = {
    "stable": lambda dim: having(Stable(ard_num_dims=2), lengthscale=[0.2, 0.6]),
    "askey": lambda dim: piecewise(0, 0.5),
    "piecewise": lambda dim: piecewise(1, [[[0.3]], [[0.8]]], batch_shape=torch.Size([2])),
    **{name: make for name, make in KERNELS.items() if name not in ("linear", "trend")},
    "tiny_nu": lambda dim: rough(0.05),
    "wendland": lambda dim: rf.WendlandKernel(0.7, dim + 2, lengthscale=0.8),
    "spherical": lambda dim: rf.scaled(rf.SphericalKernel(0.6), 3.0),
    "turned": lambda dim: rf.AnisotropicKernel.from_angles(rough(), [9.0, 2.0], 0.6),
    "projected": lambda dim: rf.AnisotropicKernel(rough(), [[0.1, 0.2]]),
    "embedded": lambda dim: rf.AnisotropicKernel(rough(), [[0.1, 0.2], [0.0, 0.1], [0.3, -0.1]]),
    "separable": lambda dim: (
        rf.MaternKernel(0.5, 0.7, active_dims=[0]) * rf.MaternKernel(1.5, active_dims=[1])
    ),
    "cosine": lambda dim: (
        rbf(1.0) * having(gpytorch.kernels.CosineKernel(active_dims=[0]), period_length=0.4)
    ),
    "constant": lambda dim: gpytorch.kernels.ConstantKernel() + rough(),
    "heavy_rq": lambda dim: having(gpytorch.kernels.RQKernel(), lengthscale=0.2, alpha=0.1),
    "convolved": lambda dim: rf.ConvolutionKernel(rf.WendlandKernel(1, 4, lengthscale=0.5)),
    "anchored_sum": lambda dim: rf.scaled(rf.PolyharmonicKernel(1.0).anchored([[2.0, 1.0]]), 0.3) + rough(),
    "many_anchors": lambda dim: rf.PolyharmonicKernel(3.0).anchored(cube(2).interior(6)),
}


@both_methods
@pytest.mark.parametrize("name", MORE_KERNELS)
def test_the_ensemble_has_the_kernel(method, name):
    field = rf.RandomField(MORE_KERNELS[name](2), DOMAINS["box"](torch.float64), method=method, **FEW[method])
    x = check_points(field.domain, 8)
    wanted = kernel_matrix(field.kernel, field.domain, x)
    assert_mean(conditional_covariance(field, x, 500), wanted, slack=field.report.error)
    torch.testing.assert_close(field.covariance(x), wanted)
    assert "Gaussian only in the limit" in field.report.reason


@pytest.mark.parametrize(
    ("kernel", "dim"),
    [
        (rough(), 1),
        (rough(), 3),
        (rf.MaternKernel(0.5, 2.0), 10),
        (rf.MaternKernel(0.5, 8.0), 200),
        (rbf(5.0), 200),
    ],
)
def test_any_dimension(kernel, dim, dtype):
    check_by_sampling(rf.RandomField(kernel, cube(dim, dtype), method="fourier", frequencies=32), 2000)


@both_methods
@pytest.mark.parametrize("exponent", [0.1, 1.0, 1.98, 2.0, 3.0, 4.0, 5.5])
@pytest.mark.parametrize("dim", [2, 4])
def test_polyharmonic_kernels(method, exponent, dim):
    field = rf.RandomField(rf.PolyharmonicKernel(exponent), cube(dim), method=method, **FEW[method])
    x = check_points(field.domain, 8)
    wanted = field.kernel.anchored(field._target.anchors)(x).to_dense()
    assert_mean(conditional_covariance(field, x, 500), wanted)
    assert field.sample((3,))(field._target.anchors).abs().max() < 1e-6 * wanted.max().sqrt()


@pytest.mark.parametrize(
    ("dim", "exact", "omega0"), [(1, True, 3.0), (1, False, 1e-3), (2, False, 0.05), (5, False, 1e-3)]
)
def test_the_cut_off_power_law(dim, exact, omega0):
    """Differences as well as values, since the constant hides all else."""
    field = rf.RandomField(rf.ThinPlateKernel(omega0, exact), cube(dim), method="fourier", frequencies=256)
    x = torch.tensor([0.0, 0.3, 0.6])[:, None].expand(3, dim)
    differences = torch.tensor([[1.0, 0, 0], [1, -1, 0], [1, -2, 1]])
    drawn = differences @ conditional_covariance(field, x, 500) @ differences.T
    wanted = differences @ field.kernel(x).to_dense() @ differences.T
    assert_mean(drawn.diagonal(dim1=1, dim2=2), wanted.diagonal())


@pytest.mark.parametrize(
    ("kernel", "domain", "options"),
    [
        (rough(), cube(2), {}),
        (rough(0.25), cube(2), {}),
        (rough(), rf.Ball([0, 0, 0], 0.5), {}),
        (rough(), cube(2), {"method": "turning_bands"}),
        (rf.PolyharmonicKernel(1.4), rf.Grid((400, 400)), {}),
    ],
)
def test_increments_are_right_and_near_gaussian_at_every_scale(kernel, domain, options):
    field = rf.RandomField(kernel, domain, **options)
    lags = torch.tensor([0.0, 0.2, 0.05, 0.01, 2.5e-3, *([] if isinstance(domain, rf.Grid) else [2e-4])])
    x = 0.1 + lags[:, None] * torch.eye(domain.dim)[0]
    differences = torch.eye(len(x))
    differences[1:, 0] = -1
    variances = (differences @ conditional_covariance(field, x, 300) @ differences.T).diagonal(dim1=1, dim2=2)
    matrix = (
        (kernel if field._target.anchors is None else kernel.anchored(field._target.anchors))(x)
        .to_dense()
        .detach()
    )
    assert_mean(variances, (differences @ matrix @ differences.T).diagonal(), slack=3e-3)
    # Given its frequencies a path is Gaussian, so this is the excess kurtosis.
    assert (3 * variances.var(0) / variances.mean(0) ** 2).max() < 0.05


@pytest.mark.parametrize(
    "domain",
    [
        cube(2, torch.float32),
        rf.Ball([0, 0], 0.5),
        rf.Region(cube(2), lambda x: x.sum(1) < 1.2),
        cube(2).interior(300_000),
        cube(3),
    ],
)
@pytest.mark.parametrize("nu", [0.25, 0.5])
def test_a_rough_kernel_just_works(domain, nu):
    field = rf.RandomField(rough(nu), domain)
    assert field.report.error <= field.tol
    x = check_points(field.domain, 12)
    assert (
        field.covariance(x) - kernel_matrix(field.kernel, field.domain, x)
    ).abs().max() <= field.report.error
    check_by_sampling(field, 300)


@pytest.mark.parametrize("lattice", [True, False])
@pytest.mark.parametrize(("nu", "order"), [(1.5, 1), (1.05, 1), (2.5, 2)])
def test_derivatives_have_their_variance(nu, order, lattice):
    kernel, op = rf.MaternKernel(nu, [0.2, 0.5]), rf.Partial((order, 0))
    field = rf.RandomField(kernel, cube(2), method="fourier", derivatives=order, lattice=lattice)
    x = check_points(field.domain, 4)
    drawn, wanted = conditional_covariance(field, x, 200, op), kernel_matrix(kernel, field.domain, x, op)
    assert ((drawn.mean(0) - wanted).abs() <= 5 * drawn.std(0) / math.sqrt(200) + 1e-3 * wanted.max()).all()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: rf.scaled(rf.MaternKernel(0.4, [0.3, 0.6], learn_nu=True), 2.0), {"frequencies": 64}),
        (lambda: rf.MaternKernel(0.5, 0.05, learn_nu=True), {"lattice": True, "tol": 0.01}),
        (lambda: rf.MaternKernel(3.0, 0.4, learn_nu=True), {"frequencies": 64}),
        *[
            (lambda name=name: MORE_KERNELS[name](2), {"frequencies": 64})
            for name in ("turned", "stable", "spherical", "rq", "product")
        ],
    ],
)
def test_gradients_are_unbiased_and_steady(make, options):
    field = rf.RandomField(make(), cube(2), method="fourier", **options)
    x, parameters = 0.3 + 0.15 * torch.rand(5, 2), list(field.kernel.parameters())
    weights, at = torch.eye(5) - 0.2, rf.operators.functionals(x)

    def slopes(matrix):
        return torch.cat([g.flatten() for g in torch.autograd.grad((matrix * weights).sum(), parameters)])

    def estimate():
        *lattice, fourier = field.rsample((40,))._basis.parts
        features = fourier.features(at)
        return slopes((features.mT @ features).mean(0) + sum(part.covariance(at, at) for part in lattice))

    wanted, estimates = (
        slopes(field.kernel(x, x.clone()).to_dense()),
        torch.stack([estimate() for _ in range(20)]),
    )
    assert (
        (estimates.mean(0) - wanted).abs() <= 5 * estimates.std(0) / math.sqrt(20) + 2e-3 * wanted.norm()
    ).all()
    assert estimates.std(0).max() < 0.1 * wanted.norm()


@pytest.mark.parametrize("lattice", [True, False])
def test_a_frozen_rough_path_is_smooth_in_the_parameters(lattice):
    field = rf.RandomField(
        rf.MaternKernel(0.5, 0.2, learn_nu=True), cube(2), method="fourier", lattice=lattice
    )
    z, x = torch.randn(field.num_coefficients), torch.rand(4, 2)
    values = [torch.tensor(value, requires_grad=True) for value in (0.2, 0.5)]
    assert torch.autograd.gradcheck(lambda ell, nu: field.path(z, {"lengthscale": ell, "nu": nu})(x), values)


@both_methods
def test_sample_redraws_the_frequencies_and_path_does_not(method):
    field, x = rf.RandomField(rough(), cube(4), method=method, **FEW[method]), torch.rand(300, 4)
    assert torch.linalg.matrix_rank(field.sample((200,))(x)) == 200
    z = torch.randn(200, field.num_coefficients)
    assert torch.linalg.matrix_rank(field.path(z)(x)) <= field.num_coefficients
    torch.testing.assert_close(field.path(z)(x)[3], field.path(z[3])(x))


def test_one_band_is_constant_across_its_line():
    f = rf.RandomField(rbf(0.3), cube(3), method="turning_bands", lines=1, frequencies_per_line=50).sample()
    assert torch.linalg.matrix_rank(f(torch.rand(20, 3), rf.Gradient()), rtol=1e-9) == 1


@pytest.mark.parametrize(
    "kernel", [rough(), rf.PolyharmonicKernel(1.2), rf.PolyharmonicKernel(3.0), KERNELS["batch"](2)]
)
@pytest.mark.parametrize("shape", [(2049,), (33, 17), (5, 9, 3), (1, 1025)])
def test_grids_agree_with_points(kernel, shape, dtype):
    field = rf.RandomField(kernel, rf.Grid(shape, dtype=dtype), method="fourier", frequencies=300)
    for f in (field.sample((2,)), field.path(torch.randn(3, 1, field.num_coefficients))):
        values = f.values().flatten(-len(shape))
        allowed = (1e-5 if dtype == torch.float32 else 1e-7) * values.abs().max().item()
        torch.testing.assert_close(values, f(field.domain.points), rtol=0, atol=allowed)


@pytest.mark.parametrize("kernel", [rough(), rf.PolyharmonicKernel(3.0), KERNELS["batch"](2)])
@pytest.mark.parametrize("index", [1, (slice(None), 0), torch.tensor([2, 0])])
def test_some_of_the_paths(kernel, index):
    f, x = rf.RandomField(kernel, cube(2), method="fourier").sample((3, 2)), torch.rand(5, 2)
    torch.testing.assert_close(f[index](x), f(x)[index])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(nu=st.floats(0.1, 3.0), lengthscale=st.floats(0.01, 1e4))
def test_float32_is_as_good_at_map_coordinates(nu, lengthscale):
    corner = torch.tensor([500_000.0, 5_700_000.0], dtype=torch.float64)
    domain = rf.Box(corner, corner + 1000, dtype=torch.float32)
    f = rf.RandomField(rf.MaternKernel(nu, lengthscale), domain, method="fourier", frequencies=128).sample(
        (2,)
    )
    x = corner + 1000 * torch.rand(50, 2, dtype=torch.float64)
    values = f(x)
    assert values.dtype == torch.float32
    torch.testing.assert_close(values.double(), f.double()(x), rtol=0, atol=1e-5)
    torch.testing.assert_close(f(x[:1]), f(x)[:, :1], rtol=0, atol=1e-4)


def test_large_backward_passes_recompute(monkeypatch):
    f, x = (
        rf.RandomField(rbf(0.3), cube(2), method="fourier").sample((2,)),
        torch.rand(300, 2, requires_grad=True),
    )
    monkeypatch.setattr("torchrf.expansions.random_features.cosines.STORED_PHASES", 0)
    torch.testing.assert_close(torch.autograd.grad(f(x).sum(), x)[0], f(x, rf.Gradient()).sum(0))


@pytest.mark.parametrize(
    ("kernel", "domain", "options", "error", "message"),
    [
        (rough(), rf.Grid((8, 8), periodic=True), {}, ValueError, "periodic"),
        (rf.BrownianKernel(), cube(2), {}, ValueError, "stationary"),
        (rf.ThinPlateKernel(exact=True), cube(2), {}, ValueError, "dimension 1"),
        (rf.ThinPlateKernel(0.7), cube(1), {}, rf.ToleranceError, "omega0"),
        (rough(0.002), cube(4), {}, rf.ToleranceError, "far ends"),
        (
            having(type("Skew", (Stable,), {"norm": 1.6, "is_stationary": True})()),
            cube(2),
            {},
            rf.ToleranceError,
            "isotropic",
        ),
        (rough(), cube(1), {"method": "turning_bands"}, ValueError, "2 or more"),
        (rough(), cube(2), {"frequencies": 0}, ValueError, "frequencies"),
        (rough(), cube(2), {"lattice": "yes"}, TypeError, "lattice"),
        (rough(), cube(4), {"lattice": True}, ValueError, "lattice"),
        (rough(), cube(2), {"frequencies": 10**10}, rf.ToleranceError, "memory"),
    ],
)
def test_refusals(kernel, domain, options, error, message):
    with pytest.raises(error, match=message):
        rf.RandomField(kernel, domain, **{"method": "fourier", **options})


@pytest.mark.parametrize("other", [None, rf.MaternKernel(1.5, 0.3)])
def test_a_rotated_kernel_has_its_long_range_components_on_a_lattice(other):
    kernel = rf.AnisotropicKernel.from_angles(rf.MaternKernel(0.5), [0.4, 0.1], 0.6)
    field = rf.RandomField(kernel if other is None else kernel + other, cube(2), method="fourier")
    assert "long-range components" in field.report.reason
    x = check_points(field.domain, 8)
    wanted = kernel_matrix(field.kernel, field.domain, x)
    assert_mean(conditional_covariance(field, x, 100), wanted, slack=field.tol * wanted.max() / wanted)
    torch.testing.assert_close(field.covariance(x), wanted, rtol=0, atol=field.tol * wanted.max().item())
