"""What users do, written once for any device. Each workflow yields results, which must be those of the CPU.

`on` moves a tensor or a module to `on.device`. Inputs come from NumPy, since each device has its own random numbers.
"""

# ruff: noqa: B008

import copy
import functools
import io
import pickle
import tempfile
import warnings
from pathlib import Path

import gpytorch
import numpy as np
import pyro
import scipy.stats
import torch
from matplotlib.figure import Figure
from pyro import distributions as dist
from pyro.infer.autoguide import AutoNormal

import torchrf as rf
from tests.expansions.test_battery import METHODS
from tests.jobs import KERNELS, ONE_KERNEL_METHODS
from tests.kernels.cases import OURS, THEIRS
from torchrf.cli import main

WORKFLOWS = {}


class On:
    def __init__(self, device):
        self.device, self.random = torch.device(device), np.random.default_rng(0)

    def __call__(self, item):
        if isinstance(item, torch.nn.Module):
            return item.to(self.device)
        return torch.tensor(np.asarray(item, dtype=np.float32), device=self.device)

    def rand(self, *shape):
        return self(self.random.random(shape))

    def randn(self, *shape):
        return self(self.random.standard_normal(shape))

    def generator(self):
        return torch.Generator(self.device).manual_seed(1)

    def seeded(self, module):
        """A module whose random first weights are the same on every device."""
        for layer in module.modules():
            if isinstance(layer, torch.nn.Linear):
                for parameter in layer.parameters():
                    parameter.data = 0.5 * self.randn(*parameter.shape).to(parameter.device)
        return self(module)

    def box(self, dim=2):
        return rf.Box([0] * dim, [1] * dim, device=self.device)

    def grid(self, shape=(12, 9), *bounds, **options):
        return rf.Grid(shape, *bounds, device=self.device, **options)

    def matern(self, nu=2.5, lengthscale=0.4):
        return self(rf.scaled(rf.MaternKernel(nu, lengthscale), 1.5))

    def data(self, count=30, noise=0.01, **options):
        x = self.rand(count, 2)
        y = (4 * x[:, 0]).sin() + x[:, 1] + noise**0.5 * self.randn(count)
        return rf.Observation(x, y, noise=noise, **options)


def workflow(*cases):
    """Register a function of `on`, or of `on` and each of the cases."""

    def register(function):
        for case in cases:
            WORKFLOWS[f"{function.__name__}-{case}"] = functools.partial(function, case=case)
        if not cases:
            WORKFLOWS[function.__name__] = function

    return register


def drawn(values):
    """In place of random values: zeros of their kind, if they are finite and vary."""
    assert values.isfinite().all() and values.std() > 0
    return torch.zeros_like(values)


def reloaded(item, **options):
    file = io.BytesIO()
    rf.save(item, file)
    return rf.load(io.BytesIO(file.getvalue()), **options)


def used(on, field, x=None, ops=(None,)):
    """A field's values, covariance and gradients for given coefficients, and its draws."""
    x = 0.1 + 0.5 * on.rand(7, field.domain.dim) if x is None else x
    z = on.randn(3, *field.batch_shape, field.num_coefficients).requires_grad_()
    f, finite = field.path(z), isinstance(field.domain, rf.domains.FiniteDomain)
    results = [f(x, op) for op in ops] + ([f.values()] if finite else [])
    yield from results
    yield field.covariance(x)
    trained = [z, *[parameter for parameter in field.parameters() if parameter.requires_grad]]
    slopes = torch.autograd.grad(
        sum(part.square().mean() for part in results), trained, materialize_grads=True
    )
    yield slopes[0]
    yield torch.cat([slope.flatten() for slope in slopes])
    first, again = (field.sample((2,), generator=on.generator()) for _ in range(2))
    assert torch.equal(first(x), again(x))
    yield drawn(first[1](x))
    yield drawn(field.rsample((2,))(x))
    assert field.report.error <= field.tol


DOMAINS = {
    "box": lambda on: on.box(),
    "interval": lambda on: on.box(1),
    "ball": lambda on: rf.Ball([0.4, 0.4], 0.5, device=on.device),
    "region": lambda on: rf.Region(on.box(), lambda x, normal=on([1.0, 1.0]): (x * normal).sum(1) < 1.31),
    "line": lambda on: on.grid(40),
    "grid": lambda on: on.grid(),
    "cube": lambda on: on.grid((5, 4, 6)),
    "torus": lambda on: on.grid((12, 10), 0, 2, periodic=True),
    "points": lambda on: rf.PointSet(torch.cat([on.rand(50, 2), on([[0, 0], [1, 1]])])),
}


PLANE_METHODS = [name for name in METHODS if name != "spherical_harmonics"]


def field_by(on, method, **options):
    serves = METHODS[method]
    domain = DOMAINS["grid" if "grid" in serves.domains else "box"](on)
    kernel = on(KERNELS["trend"](2)) if method == "sum" else on.matern(lengthscale=0.6)
    if method == "haar":
        domain = on.grid(12)
    if method in ("eigen", "karhunen_loeve"):
        # Equal eigenvalues of a symmetric domain would leave the basis to rounding.
        domain = DOMAINS["points"](on)
    return rf.RandomField(kernel, domain, method=method, **(serves.options or {}), **options)


@workflow(*PLANE_METHODS)
def method(on, case):
    yield from used(on, field_by(on, case))


@workflow(*PLANE_METHODS)
def moving_and_saving(on, case):
    host = On("cpu")
    with torch.device("cpu"):
        planned = field_by(host, case, mean=0.5)
    field, fresh = on(copy.deepcopy(planned)), field_by(on, case, mean=0.5)
    x, z = 0.1 + 0.8 * on.rand(5, field.domain.dim), on.randn(2, planned.num_coefficients)
    fresh.load_state_dict(field.state_dict())
    for same in (field, fresh, reloaded(field), reloaded(planned, device=on.device)):
        yield same.path(z)(x)
    f = field.path(z)
    for same in (reloaded(f), pickle.loads(pickle.dumps(f)), on(reloaded(f, device="cpu"))):
        yield same(x)
    yield reloaded(planned.path(z.cpu()), device=on.device)(x)
    yield on(field.cpu().path(z.cpu())(x.cpu()).detach().numpy())


@workflow("newton", "sparse_newton", "fft", "convolution", "karhunen_loeve", "fourier", "auto")
def second_derivatives(on, case):
    options = {"frequencies": 64} if case == "fourier" else {}
    kernel = on(rf.MaternKernel(2.5 if case in ("auto", "fft") else 3.5, 0.2))
    field = rf.RandomField(kernel, on.box(1), method=case, derivatives=2, tol=0.01, **options)
    f, x = field.path(on.randn(8, field.num_coefficients)), on.rand(50, 1).requires_grad_()
    yield f(x, rf.Laplacian())
    yield f(x, rf.Gradient())
    (slopes,) = torch.autograd.grad(f[0](x).sum(), x, create_graph=True)
    yield torch.autograd.grad(slopes.sum(), x)[0]


@workflow("newton", "sparse_newton", "fft", "convolution", "haar", "cholesky", "fourier", "lanczos")
def neighbours(on, case):
    options = {"frequencies": 64} if case == "fourier" else {}
    field = rf.RandomField(on.matern(1.5, 0.3), on.grid(600), method=case, **options)
    f = field.path(on.randn(8, field.num_coefficients))
    yield f.values().diff()


@workflow("ard", "tilted")
def smooth_neighbours(on, case):
    field = rf.RandomField(on(KERNELS[case](2)), on.grid((40, 30)), method="fft")
    yield field.path(on.randn(2, field.num_coefficients)).values().diff()


@workflow()
def many_data(on):
    post = rf.condition(on.matern(0.5, 0.1), on.data(2500, noise=0.1), drift=0, solver="sparse")
    with torch.no_grad():
        yield from (post.mean(on.grid((20, 20))), post.variance(on.grid((20, 20))))


@workflow(*DOMAINS)
def domain(on, case):
    yield from used(on, rf.RandomField(on.matern(), DOMAINS[case](on)))


@workflow("box", "ball")
def points_of_a_domain(on, case):
    region = DOMAINS[case](on)
    yield from (region.interior(9), region.boundary(8), region.normal(region.boundary(8)), on.grid().points)
    yield region.contains(on.rand(9, 2)).float()


@workflow("fft", "newton", "fourier")
def map_coordinates(on, case):
    corner, options = np.array([500_000.0, 5_700_000.0]), {"frequencies": 32} if case == "fourier" else {}
    grid = on.grid((12, 9), corner.tolist(), (corner + 10).tolist())
    field = rf.RandomField(on.matern(lengthscale=4.0), grid, method=case, **options)
    f = field.path(on.randn(2, field.num_coefficients))
    yield from (f.values(), f(grid), f(corner + 10 * on.random.random((5, 2))))


@workflow(1e-18, 1e12)
def units(on, case):
    field = rf.RandomField(on.matern(), on.grid(), method="fft")
    yield field.path(on.randn(2, field.num_coefficients), {"outputscale": case**2}).values() / case


@workflow("grid", "points")
def nugget(on, case):
    field = rf.RandomField(on.matern() + on(rf.scaled(rf.NuggetKernel(), 0.1)), DOMAINS[case](on))
    yield from used(on, field, field.domain.points[:7])
    z, post = on.randn(field.num_coefficients), rf.condition(field.kernel, on.data(9))
    yield reloaded(copy.deepcopy(field).cpu(), device=on.device).path(z).values()
    yield drawn(post.field(field.domain).sample((2,)).values())


VECTOR_KERNELS = {
    "multitask": lambda: gpytorch.kernels.MultitaskKernel(rf.MaternKernel(2.5, 0.5), 2),
    "divergence_free": lambda: rf.DivergenceFreeKernel(rf.MaternKernel(3.5, 0.5), 2),
    "curl_free": lambda: rf.CurlFreeKernel(rf.MaternKernel(3.5, 0.5), 2),
}


@workflow(*VECTOR_KERNELS)
def several_outputs(on, case):
    made = VECTOR_KERNELS[case]()
    if case == "multitask":
        for parameter in made.task_covar_module.parameters():
            parameter.data = on.rand(*parameter.shape).to(parameter.device)
    yield from used(on, rf.RandomField(on(made), on.grid(), mean=[1.0, 2.0]), ops=(None, rf.Component(1)))
    x, y = on.rand(12, 2), on.randn(12, 2)
    y[0, 1] = torch.nan
    post = rf.condition(made, rf.Observation(x, y, noise=0.1, missing="drop"), drift=0)
    yield from (post.mean(x), post.variance(x, rf.Divergence()) + 1, post.cross_validate().mean)
    yield drawn(post.field(on.grid((4, 3))).sample((2,)).values())
    if case == "multitask":
        yield drawn(
            rf.fit(made, rf.Observation(x, x.sin() + 0.1 * on.randn(12, 2)), max_iterations=50).mean(x)
        )


@workflow("spherical_harmonics", "newton")
def sphere(on, case):
    grid, made = rf.LonLatGrid((8, 16), device=on.device), on(rf.SphereMaternKernel(2.5, 0.8))
    x = rf.from_lonlat(360 * on.rand(7), 180 * on.rand(7) - 90)
    yield from (x, *[part.float() for part in rf.to_lonlat(x)], made(x).to_dense(), grid.points)
    for place in (grid, rf.Sphere(device=on.device)):
        yield from used(on, rf.RandomField(made, place, method=case, tol=0.01), x)
    post = rf.condition(made, rf.Observation(x, on.randn(7), noise=0.1))
    yield from (post.mean(grid), drawn(post.field(grid).sample((2,)).values()))


@workflow(*KERNELS)
def kernel_of_a_field(on, case):
    yield from used(on, rf.RandomField(on(KERNELS[case](2)), on.grid()))


@workflow(*[name for name in THEIRS | OURS if name != "sphere-matern"])
def kernel(on, case):
    made = on.seeded({**THEIRS, **OURS}[case]())
    x, y = on.rand(6, 2), on.rand(5, 2)
    if case in OURS:
        matrix = made(x, y).to_dense()
        yield matrix
        if matrix.requires_grad:
            matrix.sum().backward()
            yield torch.cat([parameter.grad.flatten() for parameter in made.parameters()])
    yield rf.condition(made, rf.Observation(x, x.sum(1), noise=0.1)).mean(y)
    field = rf.RandomField(made, x, method="cholesky")
    yield field.path(on.randn(2, field.num_coefficients)).values()


@workflow(*ONE_KERNEL_METHODS)
def method_for_one_kernel(on, case):
    grid = on.grid()
    yield from used(
        on, rf.RandomField(on.seeded(ONE_KERNEL_METHODS[case](grid)), grid, method=case), grid.points[9:16]
    )


@workflow("Cosines", "HaarWavelets", "Cells", "Hats")
def ready_basis(on, case):
    basis = on(getattr(rf.bases, case)(3, on.box(1), sobolev=1.0))
    yield from used(on, rf.RandomField.from_basis(basis, on.box(1)))


@workflow()
def other_kernel_functions(on):
    x = on.rand(6, 2)
    yield on(rf.GradientKernel(rf.MaternKernel(2.5, 0.5)))(x).to_dense()
    for made in (rf.MaternKernel(1.3), rf.WendlandKernel(2, 6, 1.0), gpytorch.kernels.RQKernel()):
        yield rf.spectral_density(on(made), 5 * x)
    yield on(rf.MaternKernel.sobolev(2.5, 2))(x).to_dense()
    yield on(rf.ShiftedLaplacianKernel(on.box(), 3.0, boundary="neumann"))(x).to_dense()
    yield rf.special.bessel_k(1.3, x)


@workflow()
def gpytorch_model(on):
    data = on.data()

    class Model(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(data.x, data.y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), rf.MaternKernel(2.5, 0.4)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    post = rf.Posterior.from_gpytorch(on(Model()))
    yield post.mean(on.rand(5, 2))
    field = post.field(on.grid())
    yield field.path(on.randn(field.num_coefficients)).values()


@workflow()
def botorch_outputs(on):
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    x = on.rand(8, 2)
    with warnings.catch_warnings(action="ignore"):
        post = rf.Posterior.from_gpytorch(SingleTaskGP(x, (3 * x).sin(), input_transform=Normalize(2)).eval())
    yield post.mean(on.rand(3, 5, 2))
    field = post.field(on.grid())
    yield field.path(on.randn(field.num_coefficients)).values()


OPERATORS = {
    "partial": lambda on: rf.Partial((1, 1)),
    "gradient": lambda on: rf.Gradient(),
    "directional": lambda on: rf.Directional(on([0.5, -2.0])) + rf.Directional([1.0, 0.0]),
    "elliptic": lambda on: rf.Elliptic(
        on([[2.0, 0.3], [0.3, 1.0]]), [1.0, 0.5], lambda x, c=on([1, 2]): (x * c).sum(1)
    ),
    "average": lambda on: rf.Average(on([[0.01, 0.0], [0.0, 0.02]]), [0.3, 0.9]),
    "composed": lambda on: rf.Partial((1, 0)) @ ((lambda x, c=on([2.0]): c * x[:, 0]) * rf.Identity()),
}


@workflow(*OPERATORS)
def operator(on, case):
    op, x = OPERATORS[case](on), 0.1 + 0.8 * on.rand(6, 2)
    field = rf.RandomField(
        on.matern(4.5, 0.8), on.box(), derivatives=2, tol=0.01, mean=lambda x: x[:, 0] ** 2
    )
    yield field.path(on.randn(2, field.num_coefficients))(x, op)
    yield field.truncation_variance(x, op) + 1
    measured = rf.Observation(x, on.randn(6, 2) if op.is_vector else on.randn(6), op, 0.1)
    post = rf.condition(on.matern(4.5, 0.8), on.data(), measured)
    yield from (post.mean(x, op), post.variance(x, op))
    if not op.is_vector:
        yield on(rf.OperatorKernel(rf.MaternKernel(4.5, 0.8), op))(x).to_dense()


MEANS = {
    "tensor": lambda on: on(2.0),
    "closure": lambda on: lambda x, slope=on([1.0, -2.0]): (x * slope).sum(1),
    "module": lambda on: on.seeded(torch.nn.Linear(2, 1)),
    "gpytorch": lambda on: on(gpytorch.means.ConstantMean()),
}


@workflow(*MEANS)
def mean(on, case):
    given = MEANS[case](on)
    yield from used(on, rf.RandomField(on.matern(), on.grid(), mean=given))
    post = rf.condition(on.matern(), on.data(), mean=given)
    yield from used(on, post.field(on.grid()))
    yield rf.fit(on.matern(), on.data(), mean=given).mean(on.rand(5, 2))


LAWS = {
    "laplace": lambda on: "laplace",
    "uniform": lambda on: "uniform",
    "rademacher": lambda on: "rademacher",
    "student": lambda on: torch.distributions.StudentT(on(5.0)),
    "gamma": lambda on: torch.distributions.Gamma(2.0, 1.0),
    "lognormal": lambda on: torch.distributions.LogNormal(on(0.0), on(0.5)),
    "poisson": lambda on: torch.distributions.Poisson(0.5),
    "variance_gamma": lambda on: rf.VarianceGammaNoise(9.0, 0.5),
    "inverse_gaussian": lambda on: rf.NormalInverseGaussianNoise(on(9.0)),
}


@workflow(*LAWS)
def law(on, case):
    field = rf.RandomField(
        on.matern(1.5, 0.2), on.grid(12), coefficients=LAWS[case](on), method="convolution"
    )
    yield from used(on, field)
    yield from (field.skewness([0.5]) + 1, field.excess_kurtosis(on([0.5])))
    yield drawn(reloaded(field, device=on.device).sample().values())


@workflow("fft", "newton", "sparse_newton")
def parameters(on, case):
    field = rf.RandomField(on.matern(), on.grid(), method=case, ranges={"lengthscale": (0.3, 0.6)})
    lengthscales = on([0.3, 0.4, 0.6]).requires_grad_()
    f = field.path(on.randn(3, field.num_coefficients), {"lengthscale": lengthscales, "outputscale": 2.0})
    yield from (
        f.values(),
        f[[0, 2]].values(),
        torch.autograd.grad(f.values().square().sum(), lengthscales)[0],
    )


@workflow(True, False)
def training(on, case):
    field = rf.RandomField(on.matern(), on.grid(), validate=case)
    optimiser = torch.optim.Adam(field.parameters(), lr=0.1)
    for _ in range(3):
        optimiser.zero_grad()
        field.rsample((4,)).values().square().mean().backward()
        optimiser.step()
    field.kernel.base_kernel.lengthscale = 0.15
    yield drawn(field.sample((2,)).values())


@workflow("fft", "newton")
def transforms(on, case):
    field = rf.RandomField(on.matern(), on.box(), method=case)
    z, x = on.randn(3, field.num_coefficients), on.rand(5, 2)
    yield torch.func.vmap(lambda row: field.path(row)(x))(z)
    f = field.path(z[0])
    yield torch.func.vmap(torch.func.grad(lambda point: f(point[None])[0]))(x)
    with torch.inference_mode():
        yield field.path(z)(x)
    yield f(x.cpu().numpy()) + f(x.tolist())
    yield f(rf.Grid((4, 3), device="cpu"))
    sets = on.rand(3, 4, 2)
    yield from (field.path(z)(sets), rf.condition(field.kernel, on.data()).variance(sets))


@workflow("dense", "iterative", "sparse")
def solver(on, case):
    data, x = on.data(150), on.rand(9, 2).requires_grad_()
    post = rf.condition(on.matern(1.5), data, drift=1, solver=case)
    yield from (
        post.mean(x),
        post.variance(x),
        post.std(on.grid()),
        post.covariance(x),
        post.drift_coefficients,
    )
    yield from (post.log_likelihood(), post.cross_validate().mean, post.cross_validate(5).variance)
    yield torch.autograd.grad(post.mean(x).sum() + post.variance(x).sum(), x)[0]
    yield torch.stack(
        [part.sum() for part in torch.autograd.grad(post.log_likelihood(), [*post.kernel.parameters()])]
    )
    yield from (reloaded(post).mean(x), reloaded(reloaded(post, device="cpu"), device=on.device).variance(x))
    yield drawn(post.field(on.grid()).sample((2,)).values())


@workflow()
def exact_data(on):
    data, x = on.data(60, noise=0.0), on.rand(9, 2)
    post = rf.condition(on.matern(3.5, 0.8), data)
    yield from (post.mean(x), post.variance(x), post.mean(x, rf.Laplacian()))


@workflow()
def trained_data(on):
    x, y, noise = on.rand(9, 2).requires_grad_(), on.randn(2, 9).requires_grad_(), on(0.1).requires_grad_()
    level = on(0.3).requires_grad_()
    post = rf.condition(on.matern(), rf.Observation(x, y, noise=noise), mean=level)
    yield from torch.autograd.grad(post.mean(on.rand(4, 2)).sum(), [x, y, noise, level])


@workflow()
def data_as_arrays(on):
    x = 500_000 + on.random.random((20, 2))
    y = on(np.where(x[:, 0] > 500_000.9, np.nan, np.sin(4 * x[:, 0])))
    post = rf.condition(on.matern(), rf.Observation(x, y, noise=[0.01] * 20, missing="drop"), drift=1)
    yield from (post.mean(x + 0.01).float(), post.cross_validate().rmse.float())


@workflow()
def covariates_and_terms(on):
    long, short, slope = on.matern(2.5, 1.0), on.matern(0.5, 0.2), on([1.0, 2.0])
    data, x = on.data(covariates=on.rand(30, 2)), on.rand(5, 2)
    made = long + short + on(rf.scaled(rf.NuggetKernel(), 0.1))
    post = rf.condition(made, data, drift=lambda x: (x * slope).sum(1).sin())
    yield from (
        post.mean(x, covariates=on.rand(5, 2)),
        post.variance(x, covariates=lambda x: (x * slope) ** 2),
    )
    yield from (post.term(long).mean(x), post.term(short).variance(x), post.drift_coefficients)
    yield drawn(post.field(on.grid(), covariates=on.rand(12, 9, 2)).sample((2,)).values())


@workflow("dense", "sparse")
def fit(on, case):
    prior = gpytorch.priors.GammaPrior(2.0, 4.0) if case == "dense" else None
    post = rf.fit(
        on(rf.scaled(rf.MaternKernel(1.5, lengthscale_prior=prior), 1.0)), on.data(150), drift=0, solver=case
    )
    assert "lengthscale" in str(post)
    yield from (post.mean(on.rand(5, 2)), post.log_likelihood(), post.kernel.base_kernel.lengthscale)
    yield post.observations[0].noise.float()


@workflow("auto", "newton", "fft", "cholesky", "fourier", "lanczos", "sparse_newton")
def posterior_field(on, case):
    post, options = rf.condition(on.matern(), on.data(12), drift=0), METHODS[case].options or {}
    field = post.field(on.box() if case in ("newton", "fourier") else on.grid(), method=case, **options)
    yield from used(on, field)
    x, z = on.rand(4, 2), on.randn(field.num_coefficients)
    there = copy.deepcopy(field).cpu()
    for same in (reloaded(field), reloaded(there, device=on.device), on(there)):
        yield same.path(z)(x)
        yield drawn(same.sample((2,))(x))


@workflow("gcv", 0.01)
def regression(on, case):
    data, x = on.data(), on.rand(5, 2)
    model = rf.ThinPlateRegressor(case).fit(data.x, data.y)
    yield from (*model.predict(x, return_std=True), model.score(data.x, data.y), drawn(model.sample_y(x, 3)))
    yield drawn(model.field(on.grid()).sample().values())
    yield reloaded(model).predict(x)


NOISES = {
    "kernel": lambda on: {"noise": on.matern()},
    "field": lambda on: {"noise": rf.RandomField(on.matern(), on.box())},
    "transform": lambda on: {"noise": on.matern(), "transform": lambda x, t, c=on([2.0]): c * t},
}


@workflow(*NOISES)
def elliptic(on, case):
    box, x, conductivity = on.box(), on.rand(5, 2), on(2.0).requires_grad_()
    forcing, op = lambda x, c=on([1.0, 2.0]): (x * c).sum(1), rf.Elliptic(A=conductivity)
    u = rf.spde.elliptic(
        on.matern(4.5, 1.0), op, box.interior(40), box.boundary(20), forcing, **NOISES[case](on)
    )
    yield from (u.mean(x), u.variance(x), u.covariance(x), u.power(x), u.error_probability(x, 1e-3) + 1)
    yield from (
        torch.autograd.grad(u.mean(x).sum(), conductivity)[0],
        drawn(u.sample((3,), generator=on.generator())(x)),
    )


@workflow()
def interpolation(on):
    u = rf.spde.interpolate(
        on.matern(), on.box(1).interior(9), on.matern(), lambda x, t: t.exp(), num_samples=64
    )
    yield from (drawn(u.mean(on.rand(5))), drawn(u.sample((2,))(on.rand(5), rf.Gradient())))


@workflow("kernel", "levy")
def parabolic(on, case):
    line, x, noise = on.box(1), on.rand(4), on.matern()
    if case == "levy":
        noise = rf.RandomField(noise, line, coefficients=rf.NormalInverseGaussianNoise(50.0))
    u = rf.spde.parabolic(
        on.matern(3.5, 1.0), -rf.Laplacian(), line.interior(9), [0, 1], 1.0, on([0, 0.01, 0.02]), noise=noise
    )
    yield from (
        u.mean(x),
        u.variance(x),
        drawn(u.sample((3,), generator=on.generator())(x)),
        reloaded(u).mean(x),
    )


@workflow("svi", "nuts", "levy", "gamma")
def inference(on, case):
    data = on.data(10)
    options = {"coefficients": rf.NormalInverseGaussianNoise(20.0), "tol": 0.05} if case == "levy" else {}
    if case == "gamma":
        options = {"coefficients": torch.distributions.Gamma(on(2.0), on(1.0)), "method": "newton"}
    field = rf.RandomField(on.matern(2.5, 0.6), on.box(), ranges={"lengthscale": (0.5, 0.7)}, **options)

    def model(x, y=None):
        lengthscale = pyro.sample("lengthscale", dist.Uniform(on(0.5), on(0.7)))
        f = rf.pyro.sample("f", field, params={"lengthscale": lengthscale})
        with pyro.plate("data", len(x), device=on.device):
            pyro.sample("y", dist.Normal(f(x), 0.3), obs=y)

    pyro.clear_param_store()
    if case == "nuts":
        mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model, max_tree_depth=2), 3, 3, disable_progbar=True)
        mcmc.run(data.x, data.y)
        samples = mcmc.get_samples()
    else:
        guide = AutoNormal(model)
        pyro.infer.SVI(model, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()).step(data.x, data.y)
        samples = pyro.infer.Predictive(guide, num_samples=3)(data.x)
        samples = {name: samples[name] for name in ("f", "lengthscale")}
    yield drawn(rf.pyro.paths("f", model, samples, data.x)(data.x))
    yield drawn(pyro.infer.Predictive(model, num_samples=3, parallel=True)(data.x)["y"])
    pyro.clear_param_store()


@workflow("chains", "laplace", "slice")
def own_inference(on, case):
    data, field = on.data(10), rf.RandomField(on.matern(2.5, 0.8), on.box(), tol=0.05)

    def model(x, y=None):
        f = rf.pyro.sample("f", field)
        pyro.sample("y", dist.Normal(f(x), 0.3).to_event(1), obs=y)

    if case == "laplace":
        guide = rf.pyro.LaplaceGuide(model).fit(data.x, data.y)
        yield drawn(pyro.infer.Predictive(model, guide=guide, num_samples=3)(data.x)["y"])
        return
    if case == "chains":
        mcmc = rf.pyro.BatchedMCMC(model, num_samples=10, warmup_steps=10, num_chains=4)
    else:
        mcmc = pyro.infer.MCMC(rf.pyro.EllipticalSlice(model), 3, 3, disable_progbar=True)
    with warnings.catch_warnings(
        action="ignore", category=rf.AccuracyWarning
    ):  # The chains are far too short.
        mcmc.run(data.x, data.y)
    yield drawn(mcmc.get_samples()["f"])


@workflow()
def data_sets(on):
    field, ranges = rf.RandomField(on.matern(), on.grid()), {"lengthscale": (0.2, 0.5)}
    data = rf.FieldDataset(field, size=9, seed=0, transform=rf.data.LogNormal())
    torch.testing.assert_close(data[3], data[2:5][1])
    yield drawn(next(iter(torch.utils.data.DataLoader(data, batch_size=4))))
    values, chosen = next(
        iter(rf.FieldStream(field, seed=0, batch_size=4, params=ranges, return_params=True))
    )
    yield from (drawn(values), chosen["lengthscale"].float())
    yield rf.data.TwoPhase(3.0, 12.0, fraction=0.3)(on.randn(9))
    for marginal in (scipy.stats.gamma(2.0), torch.distributions.Uniform(on([2.0]), on([4.0]))):
        yield rf.data.Marginal(marginal)(on.randn(9))


@workflow()
def diagnostics(on):
    grid = on.grid((24, 24))
    field = rf.RandomField(on.matern(1.5, 0.2), grid)
    f = field.path(on.randn(40, field.num_coefficients))
    yield rf.diagnostics.check(f, field.kernel, max_points=50).p_value > 1e-4
    yield rf.diagnostics.smoothness(f)
    variogram, spectrum = rf.diagnostics.variogram(f), rf.diagnostics.spectrum(f.values(), grid)
    x = on.rand(30, 2)
    yield from (
        part.float() for part in (variogram.gamma, spectrum.density, rf.diagnostics.variogram(f(x), x).gamma)
    )
    yield len(rf.plot.variogram(variogram, field.kernel, Figure().subplots()).lines)
    yield len(rf.plot.spectrum(spectrum, field.kernel, Figure().subplots()).lines)


@workflow()
def plots(on):
    line, plane = (rf.RandomField(on.matern(), on.box(dim), method="newton") for dim in (1, 2))
    f = plane.path(on.randn(plane.num_coefficients))
    post = rf.condition(on.matern(), rf.Observation(on.rand(5), on.randn(5)))
    ax = rf.plot.paths(line.path(on.randn(line.num_coefficients)), ax=Figure().subplots())
    yield on(ax.lines[0].get_ydata())
    yield on(rf.plot.posterior(post, on.box(1), Figure().subplots()).lines[0].get_ydata())
    rf.plot.image(f, on.box(), Figure().subplots(), resolution=20)
    rf.plot.image(
        rf.condition(on.matern(), on.data()).variance, DOMAINS["ball"](on), Figure().subplots(), resolution=20
    )
    rf.plot.landscape(f, ax=Figure().add_subplot(projection="3d"), resolution=10)
    cube = rf.RandomField(on.matern(), DOMAINS["cube"](on)).sample()
    rf.plot.slices(cube, ax=Figure().add_subplot(projection="3d"), resolution=5)
    rf.plot.centers(plane, Figure().subplots(), resolution=10)
    rf.plot.convergence(plane, Figure().subplots())


@workflow()
def linear_algebra(on):
    x = on.rand(40, 2)
    matrix = on.matern(0.5, 0.1)(x).to_dense().detach()
    factor = rf.linalg.vecchia(lambda i, j: matrix[i, j], x)
    yield rf.linalg.conjugate_gradients(matrix, on.randn(40), preconditioner=factor, tol=1e-4).value
    prior = gpytorch.distributions.MultivariateNormal(x[:, 0], on.matern(0.5, 0.1)(x))
    yield drawn(rf.linalg.rsample(prior, (4,), tol=1e-2))


@workflow()
def command_line(on):
    with tempfile.TemporaryDirectory() as folder:
        out, picture = Path(folder) / "fields.npy", Path(folder) / "fields.png"
        flags = (
            f"--grid 16 16 --paths 3 --variance 2 --quiet --device {on.device} --out {out} --plot {picture}"
        )
        assert main(["sample", *flags.split()]) == 0
        yield drawn(on(np.load(out)))
