"""The promise at its edges: within ranges, in float32, at narrow features, and after a kernel is replaced."""

import copy
import io
import math

import gpytorch
import pytest
import torch
from gpytorch import kernels

import torchrf as rf

pytestmark = pytest.mark.usefixtures("double")


def drawn_covariance(field, x, op=None, params=None):
    values = field.path(torch.eye(field.num_coefficients), params)(x, op).detach().double()
    return values.T @ values


def having(kernel, **values):
    for name, value in values.items():
        setattr(kernel, name, value)
    return kernel


def periodic(lag, period_length, lengthscale=0.7):
    return torch.exp(-2 * torch.sin(math.pi * lag / period_length) ** 2 / lengthscale)


@pytest.mark.parametrize("method", ["auto", "newton", "karhunen_loeve"])
def test_a_range_of_periods_holds_between_its_probes(method):
    kernel = having(kernels.PeriodicKernel(), lengthscale=0.7, period_length=12.0)
    field = rf.RandomField(kernel, rf.Box(0, 120), method=method, ranges={"period_length": (10, 14)})
    x = 120 * torch.rand(100, 1)
    for period in torch.linspace(10, 14, 41).tolist():
        drawn = drawn_covariance(field, x, params={"period_length": period})
        assert (drawn - periodic(x - x.T, period)).abs().max() <= 1e-3


def test_a_cosine_is_not_aliased_at_round_periods():
    kernel = having(kernels.CosineKernel(), period_length=1.0)
    field = rf.RandomField(kernel, rf.Grid(61, 0, 30), method="newton", ranges={"period_length": (0.6, 3)})
    x = field.domain.points
    for period in [30 / k for k in range(10, 51)]:
        drawn = drawn_covariance(field, x, params={"period_length": period})
        assert (drawn - torch.cos(math.pi * (x - x.T) / period)).abs().max() <= 1e-3


def test_a_prior_and_a_range_hold_together():
    kernel = kernels.PeriodicKernel(period_length_prior=gpytorch.priors.UniformPrior(0.9, 1.3))
    kernel.period_length = 1.0
    field = rf.RandomField(kernel, rf.Box(0, 8), ranges={"lengthscale": (0.5, 2)})
    x = 8 * torch.rand(100, 1)
    for a, b in torch.rand(30, 2).tolist():
        params = {"period_length": 0.9 + 0.4 * a, "lengthscale": 0.5 + 1.5 * b}
        assert (drawn_covariance(field, x, params=params) - periodic(x - x.T, **params)).abs().max() <= 1e-3


@pytest.mark.parametrize(
    ("domain", "method"),
    [
        (lambda: rf.Grid(2000, dtype=torch.float32), "fft"),
        (lambda: rf.Grid(2000, 5e5, 5e5 + 1, dtype=torch.float32), "fft"),
        (lambda: rf.Grid(1000, dtype=torch.float32), "convolution"),
        (lambda: rf.Box(0, 1, dtype=torch.float32), "fft"),
    ],
)
def test_float32_keeps_second_derivatives(domain, method):
    field = rf.RandomField(
        having(kernels.RBFKernel(), lengthscale=0.4), domain(), method=method, derivatives=2
    )
    x = field.domain.probes(16)
    variance = drawn_covariance(field, x, rf.Partial((2,))).diagonal()
    assert (variance / (3 / 0.4**4) - 1).abs().max() <= field.report.error


def test_float32_keeps_second_derivatives_by_autograd():
    grid = rf.Grid(2000, dtype=torch.float32)
    f = rf.RandomField(
        having(kernels.RBFKernel(), lengthscale=0.4), grid, method="fft", derivatives=2
    ).sample()
    x = grid.points[::50].clone().requires_grad_()
    (slope,) = torch.autograd.grad(f(x).sum(), x, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), x)
    assert torch.allclose(
        curvature[:, 0], copy.deepcopy(f).double()(x.double(), rf.Partial((2,))).float(), atol=1e-3
    )


class Gibbs(kernels.Kernel):
    """A lengthscale of 0.5 that dips to 0.03 in a patch."""

    def __init__(self, center, width):
        super().__init__()
        self.center, self.width = center, width

    def local(self, x):
        squared = (x - x.new_tensor(self.center)).square().sum(-1) / (self.width / 2) ** 2
        return 0.5 - 0.47 * (1 - squared).clamp(min=0) ** 3

    def forward(self, x1, x2, diag=False, **options):
        x1, x2 = (x1, x2) if diag else (x1[..., :, None, :], x2[..., None, :, :])
        a, b = self.local(x1), self.local(x2)
        spread = a**2 + b**2
        return (2 * a * b / spread) ** (x1.shape[-1] / 2) * torch.exp(-(x1 - x2).square().sum(-1) / spread)


def around(center, width, count=200):
    return torch.tensor(center) + width * (torch.rand(count, len(center)) - 0.5)


@pytest.mark.parametrize(
    ("center", "width", "domain", "method"),
    [
        ([0.613], 0.001, lambda: rf.Box(0, 1), "auto"),
        ([0.613, 0.287], 0.02, lambda: rf.Box([0, 0], 1), "auto"),
        ([0.762, 0.427], 0.01, lambda: rf.Box([0, 0], 1), "newton"),
        ([0.213, -0.187], 0.02, lambda: rf.Ball([0, 0], 0.5), "karhunen_loeve"),
        pytest.param(
            [0.613, 0.287, 0.44], 0.02, lambda: rf.Box([0, 0, 0], 1), "auto", marks=pytest.mark.slow
        ),
    ],
)
def test_a_narrow_dip_in_the_lengthscale_is_found(center, width, domain, method):
    kernel, x = Gibbs(center, width), around(center, width)
    field = rf.RandomField(kernel, domain(), method=method)
    assert (drawn_covariance(field, x) - kernel.forward(x, x)).abs().max() <= 1e-3


def test_a_posterior_finds_a_narrow_dip():
    kernel, data, x = Gibbs([0.613, 0.287], 0.02), torch.rand(5, 2), around([0.613, 0.287], 0.02)
    field = rf.condition(kernel, rf.Observation(data, torch.zeros(5), noise=0.1)).field(rf.Box([0, 0], 1))
    cross = kernel.forward(data, x)
    wanted = kernel.forward(x, x) - cross.T @ torch.linalg.solve(
        kernel.forward(data, data) + 0.1 * torch.eye(5), cross
    )
    assert (drawn_covariance(field, x) - wanted).abs().max() <= 1e-3


@pytest.mark.parametrize(
    ("domain", "method"),
    [
        (lambda: rf.Box([0, 0], 1), "newton"),
        (lambda: rf.Grid((8, 8)), "cholesky"),
        (lambda: rf.Grid((8, 8)), "lanczos"),
    ],
)
def test_a_dip_that_the_plan_missed_is_reported_where_it_is_evaluated(domain, method):
    f = rf.RandomField(Gibbs([0.613, 0.287], 1e-5), domain(), method=method).sample((2,))
    x = torch.rand(2000, 2)
    f(x)
    x[777] = torch.tensor([0.613, 0.287])
    for paths, points in ((f, x), (f[0], x[777:778])):
        with pytest.warns(rf.AccuracyWarning, match="too narrow"):
            paths(points)


def test_a_spike_in_a_coefficient_is_reported_where_it_is_evaluated():
    spike = (lambda x: 3.0 * ((x[:, 0] - 0.3717).abs() < 1e-7)) * rf.Average([2.0])
    f = rf.RandomField(rf.OperatorKernel(rf.RBFKernel(), rf.Identity() + spike), rf.Box(0, 1)).sample()
    f([0.3])
    with pytest.warns(rf.AccuracyWarning, match="too narrow"):
        f([0.3717])


def matern(nu):
    return having(kernels.MaternKernel(nu), lengthscale=0.3)


def rbf():
    return having(kernels.RBFKernel(), lengthscale=0.3)


def part(kernel):
    return kernel.base_kernel.kernels[0]


CHANGES = {
    "base": lambda owner: setattr(owner.kernel, "base_kernel", matern(0.5)),
    "term": lambda owner: owner.kernel.base_kernel.kernels.__setitem__(0, rbf()),
    "nu": lambda owner: setattr(part(owner.kernel), "nu", 0.5),
    "active_dims": lambda owner: setattr(part(owner.kernel), "active_dims", torch.tensor([1])),
    "constraint": lambda owner: part(owner.kernel).register_constraint(
        "raw_lengthscale", gpytorch.constraints.Positive(torch.exp, torch.log)
    ),
    "whole": lambda owner: setattr(owner, "kernel", Gibbs([0.5, 0.5], 1.0)),
}


def reloaded(field):
    file = io.BytesIO()
    rf.save(field, file)
    file.seek(0)
    return rf.load(file)


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "obtain", [lambda field: field, copy.deepcopy, reloaded], ids=["own", "copy", "loaded"]
)
def test_a_field_follows_a_changed_kernel(change, obtain):
    field = rf.RandomField(
        kernels.ScaleKernel(matern(2.5) + rbf()),
        rf.Grid((5, 4)),
        method="auto" if change == "whole" else "fft",
    )
    field.sample()
    field = obtain(field)
    CHANGES[change](field)
    x = field.domain.points
    with torch.no_grad():
        field.sample()
        wanted = field.kernel(x).to_dense()
        assert (drawn_covariance(field, x) - wanted).abs().max() <= 1e-3 * wanted.max()


def test_a_posterior_follows_a_changed_attribute():
    kernel, data, y = Gibbs([0.5], 1.0), torch.rand(6, 1), torch.randn(6)
    post = rf.condition(kernel, rf.Observation(data, y, noise=0.1))
    field = post.field(rf.Grid(9))
    x = field.domain.points
    post.mean(x), field.sample()
    kernel.center = [0.2]
    wanted = kernel.forward(x, data) @ torch.linalg.solve(kernel.forward(data, data) + 0.1 * torch.eye(6), y)
    assert torch.allclose(post.mean(x), wanted)
    assert torch.allclose(field.path(torch.zeros(field.num_coefficients)).values(), wanted)


def test_an_unchanged_kernel_keeps_its_plan():
    field = rf.RandomField(kernels.ScaleKernel(Gibbs([0.5], 1.0)), rf.Grid(9))
    plan = field.expansion
    field.eval().kernel(field.domain.points).to_dense()
    assert field.expansion is plan


def test_a_kernel_that_cannot_be_planned_is_refused_until_it_is_put_right():
    field = rf.RandomField(matern(2.5), rf.Grid(9), derivatives=1)
    plan, field.kernel.nu = field.expansion, 0.5
    for _ in range(2):
        with pytest.raises(rf.SmoothnessError):
            field.sample()
    field.kernel.nu = 2.5
    assert field.expansion is plan


def test_a_range_of_frequencies_holds_for_a_spectral_mixture():
    kernel = having(
        kernels.SpectralMixtureKernel(1),
        mixture_means=torch.tensor([[[1.0]]]),
        mixture_scales=torch.tensor([[[0.02]]]),
        mixture_weights=torch.tensor([1.0]),
    )
    field = rf.RandomField(kernel, rf.Box(0, 12), ranges={"mixture_means": (0.5, 2)})
    x = 12 * torch.rand(100, 1)
    for mean in torch.linspace(0.5, 2, 31).tolist():
        wanted = torch.exp(-2 * (math.pi * 0.02 * (x - x.T)) ** 2) * torch.cos(2 * math.pi * mean * (x - x.T))
        assert (drawn_covariance(field, x, params={"mixture_means": mean}) - wanted).abs().max() <= 1e-3


class Turned(kernels.Kernel):
    """An RBF with lengthscales 1 and 0.25, along axes turned by a trainable angle."""

    def __init__(self):
        super().__init__()
        self.angle = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, x1, x2, diag=False, **options):
        return turned(x1 - x2 if diag else x1[..., :, None, :] - x2[..., None, :, :], self.angle)


def turned(lag, angle):
    (u, v), cos, sin = lag.unbind(-1), angle.cos(), angle.sin()
    return torch.exp(-((cos * u + sin * v) ** 2 + (4 * (cos * v - sin * u)) ** 2) / 2)


@pytest.mark.slow
def test_a_range_of_angles_holds():
    field = rf.RandomField(Turned(), rf.Box([0, 0], 1), ranges={"angle": (0, 2 * math.pi)})
    x = torch.rand(100, 2)
    for angle in torch.linspace(0, 2 * math.pi, 30):
        drawn = drawn_covariance(field, x, params={"angle": angle})
        assert (drawn - turned(x[:, None] - x, angle)).abs().max() <= 1e-3
