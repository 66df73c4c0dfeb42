"""Each family of kernels against its definition."""

import math

import gpytorch
import mpmath
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchrf as rf
from torchrf.errors import AccuracyWarning, MemoryLimitError
from torchrf.kernels import freeze, sparse_matrix
from torchrf.operators.partials import multi_indices
from torchrf.operators.polynomials import monomials

pytestmark = pytest.mark.usefixtures("double")


def at_distances(kernel, distances):
    return kernel(torch.tensor(distances), torch.zeros(1)).to_dense()[:, 0].detach()


@pytest.mark.parametrize(
    ("kappa", "mu"), [(0.05, 2), (0.5, 2), (1, 3), (1.3, 3.1), (2.5, 4), (3, 5.5), (14, 20)]
)
def test_wendland_is_its_integral(kappa, mu):
    def exact(t):
        # In w = (u² − t²)^κ the integrand has no pole.
        def integrand(w):
            return abs(1 - mpmath.sqrt(t * t + w ** (1 / mpmath.mpf(kappa)))) ** mu

        ends = [(u * u - t * t) ** kappa for u in mpmath.linspace(t, 1, 6)]
        return float(mpmath.quad(integrand, ends) / (2 * kappa * mpmath.beta(2 * kappa, mu + 1)))

    inside = [1e-6, 0.1, 0.5, 0.9]
    with mpmath.workdps(25):
        expected = torch.tensor([1, *[exact(mpmath.mpf(t)) for t in inside], 0, 0])
    actual = at_distances(rf.WendlandKernel(kappa, mu, 2.0), [2 * t for t in (0, *inside, 1, 3)])
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (lambda: rf.WendlandKernel(0, 1.7), lambda r: (1 - r).clamp(min=0) ** 1.7),
        (lambda: rf.WendlandKernel(2, 4), lambda r: (1 - r).clamp(min=0) ** 6 * (35 * r**2 + 18 * r + 3) / 3),
        (lambda: rf.SphericalKernel(1.2), lambda r: (1 - 1.5 * r / 1.2 + 0.5 * (r / 1.2) ** 3) * (r < 1.2)),
        (lambda: rf.PolyharmonicKernel(0.7), lambda r: -(r**0.7)),
        (lambda: rf.PolyharmonicKernel(2), lambda r: torch.xlogy(r**2, r)),
        (lambda: rf.PolyharmonicKernel(3), lambda r: r**3),
        (lambda: rf.PolyharmonicKernel(4), lambda r: -torch.xlogy(r**4, r)),
        (lambda: rf.PolyharmonicKernel(5), lambda r: -(r**5)),
        (lambda: rf.ThinPlateKernel(0.1), lambda r: torch.xlogy(r**2, r) - 2.725369428092513 * r**2 + 100),
    ],
)
def test_closed_forms(kernel, formula):
    r = torch.linspace(0, 1.5, 31)
    torch.testing.assert_close(at_distances(kernel(), r.tolist()), formula(r), rtol=1e-13, atol=1e-14)


def test_sparse_matrix_equals_the_dense_one():
    compact = rf.WendlandKernel(1.3, 4, [[0.2, 0.3], [0.1, 0.1]], batch_shape=[2])
    kernel = rf.scaled(rf.AnisotropicKernel.from_angles(compact, [2, 1], 0.4) * rf.MaternKernel(), 2.0)
    x, y = torch.rand(90, 2) + 5e5, torch.rand(70, 2) + 5e5
    sparse, dense = sparse_matrix(kernel, x, y), kernel(x, y).to_dense()
    torch.testing.assert_close(sparse.to_dense(), dense)
    assert len(sparse.values()) == dense.count_nonzero()
    torch.testing.assert_close(
        *[torch.autograd.grad(k.sum(), compact.raw_lengthscale) for k in (sparse, dense)]
    )
    with pytest.raises(MemoryLimitError):
        compact.sparse(x, memory_limit=1000)


@pytest.mark.parametrize(
    "build", [rf.NuggetKernel, lambda: rf.SphericalKernel([0.1, 0.5], active_dims=[1, 0])]
)
def test_sparse_matrix_of_a_nugget_and_of_swapped_axes(build):
    kernel, x = build(), torch.rand(20, 2).repeat(2, 1)
    torch.testing.assert_close(sparse_matrix(kernel, x).to_dense(), kernel(x).to_dense())


@pytest.mark.parametrize(("exponent", "degree"), [(0.5, 0), (1.99, 0), (2, 1), (3, 1), (4, 2), (5.5, 2)])
@pytest.mark.parametrize("dim", [1, 3])
@pytest.mark.parametrize("shift", [0, 5e5])
def test_anchoring_keeps_the_increments(exponent, degree, dim, shift):
    kernel, x = rf.PolyharmonicKernel(exponent), torch.rand(25, dim) + shift
    assert kernel.drift_degree == degree
    anchors = freeze(kernel).choose_anchors(x)
    assert len(anchors) == math.comb(degree + dim, dim)
    anchored = kernel.anchored(anchors)
    drift = monomials(x - shift, multi_indices(dim, degree))
    increments = torch.linalg.svd(drift)[0][:, len(anchors) :]
    torch.testing.assert_close(*[increments.mT @ k(x).to_dense() @ increments for k in (anchored, kernel)])
    assert anchored(anchors, x).to_dense().abs().max() < 1e-12
    assert torch.linalg.eigvalsh(anchored(x).to_dense())[0] > -1e-11


def test_anchors_for_points_on_a_line_and_on_active_axes():
    line = torch.linspace(0, 1, 9)[:, None] * torch.tensor([1.0, 2.0])
    covariance = freeze(rf.PolyharmonicKernel(2))
    assert covariance.anchored(covariance.choose_anchors(line)).diagonal(line)[[0, -1]].abs().max() < 1e-12
    covariance = freeze(rf.PolyharmonicKernel(1, active_dims=[1]))
    torch.testing.assert_close(
        covariance.anchored(covariance.choose_anchors(line)).diagonal(line), 2 * line[:, 1]
    )


def test_bakhvalov_constants():
    kernel = rf.ThinPlateKernel(1e-3, exact=True)
    b, c = kernel.coefficients([0, 10])
    assert (kernel.b, *b.tolist()) == pytest.approx((7.33054, 7.33054, 7.330548), abs=5e-7)
    assert (kernel.c, *c.tolist()) == pytest.approx((1e6, 1e6, 999950.000416), abs=1e-6)


def test_exact_thin_plate_is_the_integral_of_its_spectrum():
    distances = [0.5, 4.0, 30.0]
    expected = [float(2 * mpmath.expint(3, 0.7j * r).real / 0.49) for r in distances]
    torch.testing.assert_close(
        at_distances(rf.ThinPlateKernel(0.7, exact=True), distances), torch.tensor(expected)
    )


def test_thin_plate_tells_what_to_change():
    kernel, x = rf.ThinPlateKernel(1e-3), torch.rand(200, 2)
    assert torch.linalg.eigvalsh(kernel(900 * x).to_dense())[0] > 0
    for points in (3000 * x, torch.linspace(0, 1450, 50)):
        with pytest.raises(ValueError, match="lower omega0"):
            kernel(points).to_dense()
    with pytest.warns(AccuracyWarning, match="float64"):
        kernel(10 * x.float()).to_dense()
    assert rf.ThinPlateKernel(0.05)(10 * x.float()).to_dense().dtype == torch.float32


@pytest.mark.parametrize(("lengths", "angles"), [([2.0, 0.5], [0.7]), ([2.0, 0.5, 1.0], [0.7, 0.3, -1.1])])
def test_angles_are_yaw_pitch_and_roll(lengths, angles):
    dim, x = len(lengths), torch.randn(9, len(lengths))
    kernel = rf.AnisotropicKernel.from_angles(rf.MaternKernel(0.5), lengths, angles)
    yaw, pitch, roll = [*angles, 0, 0][:3]
    axes = torch.tensor(Rotation.from_euler("ZYX", [yaw, -pitch, roll]).as_matrix()[:dim, :dim])
    expected = (-(x @ axes / torch.tensor(lengths)).norm(dim=-1)).exp()
    torch.testing.assert_close(kernel(x, 0 * x[:1]).to_dense()[:, 0], expected)
    assert freeze(kernel).stationary


def test_anisotropic_brownian_and_expansion_formulas():
    x, y, matrix = torch.rand(5, 3), torch.rand(4, 3), torch.randn(2, 3)
    base = gpytorch.kernels.LinearKernel() * rf.MaternKernel(0.3)
    expected = base(x @ matrix.T, y @ matrix.T).to_dense()
    torch.testing.assert_close(rf.AnisotropicKernel(base, matrix)(x, y).to_dense(), expected)
    torch.testing.assert_close(rf.BrownianKernel()(x, y).to_dense(), torch.minimum(x[:, None], y).prod(-1))
    single = matrix.float().T
    values = rf.ExpansionKernel(lambda p: (p @ single).sin())(x, y).to_dense()
    torch.testing.assert_close(values, (x @ matrix.T).sin() @ (y @ matrix.T).sin().T, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: rf.WendlandKernel(-1, 3), ValueError, "kappa"),
        (lambda: rf.WendlandKernel(1, 2)(torch.ones(3, 2)), ValueError, "dimension 2.*2.5"),
        (lambda: rf.SphericalKernel()(torch.ones(3, 4)), ValueError, "dimension 4"),
        (lambda: sparse_matrix(rf.MaternKernel(), torch.ones(3)), ValueError, "compact"),
        (
            lambda: sparse_matrix(rf.AnisotropicKernel(rf.SphericalKernel(), torch.ones(2, 2)), torch.eye(2)),
            ValueError,
            "compact",
        ),
        (lambda: rf.PolyharmonicKernel(0), ValueError, "exponent"),
        (lambda: rf.PolyharmonicKernel(1, lengthscale=2), TypeError, "lengthscale"),
        (lambda: rf.PolyharmonicKernel(2).anchored([[0, 0], [1, 1], [2, 2]]), ValueError, "general position"),
        (lambda: rf.PolyharmonicKernel(1).anchored([[0], [0]]), ValueError, "distinct"),
        (lambda: rf.PolyharmonicKernel(1).anchored([[0]])(torch.ones(3, 2)), ValueError, "dimension"),
        (
            lambda: freeze(rf.PolyharmonicKernel(1) * rf.MaternKernel()).check_dimension(1),
            ValueError,
            "anchor",
        ),
        (lambda: rf.ThinPlateKernel(0), ValueError, "omega0"),
        (lambda: rf.BrownianKernel()(-torch.ones(2)).to_dense(), ValueError, "negative"),
        (lambda: rf.AnisotropicKernel(rf.MaternKernel(), [1, 2]), ValueError, "matrix"),
        (
            lambda: rf.AnisotropicKernel(rf.MaternKernel(), torch.eye(2))(torch.ones(1, 3)),
            ValueError,
            "columns",
        ),
        (lambda: rf.AnisotropicKernel.from_angles(rf.MaternKernel(), [1, 2], [1, 2]), ValueError, "angles"),
        (lambda: rf.ExpansionKernel(torch.ones(3)), TypeError, "basis"),
        (lambda: rf.ExpansionKernel(torch.sum)(torch.ones(3)).to_dense(), ValueError, "basis must map"),
        (lambda: freeze(gpytorch.kernels.CosineKernel()).check_dimension(2), ValueError, "positive definite"),
        (lambda: freeze(gpytorch.kernels.RBFKernelGrad()), ValueError, "single output"),
        (lambda: freeze(rf.GradientKernel(rf.MaternKernel())), ValueError, "single output"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()
