"""The objects that were saved: one for each route that an object of the release could take.

The tests build these only to have a fresh field for a `state_dict`. All expect float64 as torch's default.
"""

from functools import partial

import torch
from gpytorch import constraints, kernels, means, priors
from torch import distributions

import torchrf as rf
from tests.io.released import own_code as own


def having(kernel, **values):
    for name, value in values.items():
        setattr(kernel, name, torch.as_tensor(value))
    return kernel


def matern(nu=2.5, lengthscale=0.4, **options):
    return rf.MaternKernel(nu, lengthscale, **options)


def rbf(lengthscale=0.5, **options):
    return having(kernels.RBFKernel(**options), lengthscale=lengthscale)


def rq():
    return having(kernels.RQKernel(), lengthscale=0.6, alpha=2.5)


def periodic():
    return having(kernels.PeriodicKernel(), lengthscale=5.0, period_length=1.3)


def spectral_mixture(dim=1):
    kernel = kernels.SpectralMixtureKernel(2, ard_num_dims=dim)
    centres, scales = (torch.tensor(v).reshape(2, 1, 1).expand(2, 1, dim) for v in ([0.2, 0.7], [0.3, 0.2]))
    return having(kernel, mixture_weights=[0.7, 1.2], mixture_means=centres, mixture_scales=scales)


def batched():
    batch = torch.Size([2])
    base = having(kernels.MaternKernel(2.5, batch_shape=batch), lengthscale=[[[0.5]], [[0.9]]])
    return having(kernels.ScaleKernel(base, batch_shape=batch), outputscale=[0.3, 4.0])


def tilted(scale=1.0):
    return rf.AnisotropicKernel.from_angles(matern(2.5, scale), [0.8, 0.4], 0.5)


def wendland():
    return rf.WendlandKernel(1.0, 4.0, 0.7)


def laplacian(boundary, dim=2, **options):
    return rf.ShiftedLaplacianKernel(rf.Box([0] * dim, [1] * dim), 3.0, boundary=boundary, **options)


def layers(dim=1):
    return torch.nn.Sequential(torch.nn.Linear(dim, 4), torch.nn.Tanh())


def scattered(count, dim=2):
    """Well-spread points of the unit cube that depend on no random generator."""
    steps = torch.tensor([0.7548776662, 0.5698402910, 0.3819660113, 0.2360679775][:dim])
    return (0.1 + torch.arange(1, count + 1)[:, None] * steps).remainder(1)


line = partial(rf.Grid, 9)
grid = partial(rf.Grid, (5, 4))
ring = partial(rf.Grid, 8, periodic=True)
torus = partial(rf.Grid, (6, 5), periodic=True)
interval = partial(rf.Box, 0, 1)
square = partial(rf.Box, [0, 0], [1, 1])


def points():
    return rf.PointSet(scattered(14))


def field(kernel, domain, method, **options):
    return rf.RandomField(kernel, domain, method=method, **{"tol": 0.03, **options})


def waves(kernel, domain=None, **options):
    return field(kernel, domain or interval(), "fourier", frequencies=8, **options)


def of_basis(basis, domain=None):
    return rf.RandomField.from_basis(basis, domain or interval())


def of_law(law):
    return field(matern(), line(), "newton", coefficients=law)


def of_kernel(kernel, domain=None):
    return field(kernel, domain or grid(), "newton")


KRYLOV = ("lanczos", "chebyshev", "cg", "gradient_scan")
RANGE = {"lengthscale": (0.3, 0.5)}

METHODS = {
    "fft": lambda: field(rf.scaled(matern(1.3), 2.0), grid(), "fft"),
    "newton": lambda: field(matern(), interval(), "newton", derivatives=1),
    "cholesky": lambda: field(matern(1.5), points(), "cholesky"),
    "eigen": lambda: field(matern(1.5), grid(), "eigen"),
    "karhunen_loeve": lambda: field(matern(), interval(), "karhunen_loeve"),
    **{name: lambda name=name: field(matern(1.5), points(), name) for name in KRYLOV},
    "fourier": lambda: waves(matern(1.5), square()),
    "turning_bands": lambda: field(matern(1.5), square(), "turning_bands", lines=4, frequencies_per_line=2),
    "random_walk": lambda: field(rf.scaled(rf.BrownianKernel(), 2.0), grid(), "random_walk"),
    "eigenfunctions": lambda: field(laplacian("neumann"), grid(), "eigenfunctions"),
    "basis": lambda: of_basis(layers()),
    "convolution": lambda: field(matern(), line(), "convolution"),
    "haar": lambda: field(matern(), interval(), "haar", levels=3),
}

ROUTES = {
    "fft-box": lambda: field(matern(), square(), "fft"),
    "fft-derivatives": lambda: field(matern(3.5), interval(), "fft", derivatives=1),
    "fft-points": lambda: field(matern(), points(), "fft"),
    "fft-cube": lambda: field(rbf(), rf.Grid((3, 4, 2)), "fft"),
    "fft-long": lambda: field(matern(0.5, 5.0), rf.Grid(40), "fft"),
    "fft-ranges": lambda: field(matern(), line(), "fft", ranges=RANGE),
    "fft-learnt_nu": lambda: field(matern(2.2, learn_nu=True), line(), "fft"),
    "fft-product": lambda: field(rq() * matern(), line(), "fft"),
    "fft-batch": lambda: field(batched(), line(), "fft"),
    "fft-active_dims": lambda: field(matern(active_dims=[1]) + rbf(active_dims=[0]), grid(), "fft"),
    "fft-torus": lambda: field(matern(1.5, 0.2), torus(), "fft"),
    "fft-embedded": lambda: field(wendland(), grid(), "fft"),
    "fft-embedded-ring": lambda: field(rf.SphericalKernel(0.4), ring(), "fft"),
    "fft-tilted": lambda: field(tilted(), grid(), "fft"),
    "fft-tilted-long": lambda: field(tilted(4.0), rf.Grid((12, 10)), "fft"),
    "fft-convolved": lambda: field(rf.ConvolutionKernel(wendland()), line(), "fft"),
    "fft-separable": lambda: field(spectral_mixture(2), grid(), "fft"),
    "fft-terms": lambda: field(matern() + wendland() + periodic() * rbf(1.5), line(), "fft"),
    "fft-far-reaching": lambda: field(own.CauchyKernel(2.0), grid(), "fft"),
    "fft-own-kernel": lambda: field(having(own.Gaussian(), lengthscale=0.3), line(), "fft"),
    "fft-float32": lambda: field(matern().float(), grid(dtype=torch.float32), "fft", mean=2.0),
    "newton-rank": lambda: field(matern(), square(), "newton", rank=6, block=1),
    "newton-ring": lambda: field(matern(2.5, 0.2), ring(), "newton"),
    "newton-float32": lambda: field(matern().float(), interval(dtype=torch.float32), "newton"),
    "newton-prior": lambda: of_kernel(matern(lengthscale_prior=priors.UniformPrior(0.3, 0.5)), line()),
    "cholesky-singular": lambda: field(matern(), scattered(6).repeat(2, 1), "cholesky"),
    "cholesky-derivatives": lambda: field(matern(), rf.Grid(5), "cholesky", derivatives=1),
    "eigen-rank": lambda: field(batched(), line(), "eigen", rank=4),
    "karhunen_loeve-rank": lambda: field(rf.BrownianKernel(), line(), "karhunen_loeve", rank=4),
    "lanczos-neighbors": lambda: field(matern(0.5), rf.PointSet(scattered(40)), "lanczos", neighbors=3),
    "chebyshev-grid": lambda: field(matern(0.5), rf.Grid((7, 6)), "chebyshev", neighbors=3),
    "cg-thinned": lambda: field(rbf(), rf.Grid(30), "cg"),
    "cg-compact": lambda: field(wendland(), points(), "cg", neighbors=3),
    "gradient_scan-neighbors": lambda: field(matern(0.5), points(), "gradient_scan", neighbors=3),
    "lanczos-derivatives": lambda: field(matern(), rf.Grid(5), "lanczos", derivatives=1),
    "lanczos-box": lambda: field(matern(), interval(), "lanczos"),
    **{
        f"{name}-textbook": lambda name=name: field(matern(1.5), line(), name, iterations=3)
        for name in KRYLOV
    },
    "fourier-lattice": lambda: waves(matern(0.5), lattice=True),
    "fourier-grid": lambda: waves(batched(), grid()),
    "fourier-anchored": lambda: waves(rf.scaled(rf.PolyharmonicKernel(1.4), 2.0), line()),
    "fourier-separable": lambda: waves(periodic() * rbf() + spectral_mixture() + kernels.ConstantKernel()),
    "fourier-fitted": lambda: waves(having(own.Gaussian(), lengthscale=0.5)),
    "fourier-compact": lambda: waves(wendland()),
    "fourier-convolved": lambda: waves(rf.ConvolutionKernel(wendland())),
    "fourier-learnt_nu": lambda: waves(matern(0.7, learn_nu=True) + rq()),
    "fourier-tilted": lambda: waves(tilted(), square()),
    "fourier-thin_plate": lambda: waves(rf.ThinPlateKernel(0.3, exact=True)),
    "random_walk-box": lambda: field(rf.BrownianKernel(), interval(), "random_walk"),
    "random_walk-points": lambda: field(rf.BrownianKernel(), scattered(7, 1), "random_walk"),
    "eigenfunctions-periodic": lambda: field(
        laplacian("periodic", zero_mean=True), torus(), "eigenfunctions"
    ),
    "eigenfunctions-modes": lambda: field(laplacian("dirichlet", 1), interval(), "eigenfunctions", modes=5),
    "basis-function": lambda: of_basis(own.columns),
    "basis-cosines": lambda: of_basis(rf.bases.Cosines(3, square(), sobolev=2), square()),
    "basis-wavelets": lambda: of_basis(rf.bases.HaarWavelets(2, smoother=matern(), nodes=16)),
    "basis-cells": lambda: of_basis(rf.bases.Cells(4, sobolev=1)),
    "basis-hats": lambda: of_basis(rf.bases.Hats(4, smoother=own.bump, nodes=16)),
    "convolution-cell": lambda: field(matern(), square(), "convolution", cell=0.25),
    "convolution-embedded": lambda: field(wendland(), line(), "convolution"),
    "convolution-ring": lambda: field(matern(2.5, 0.2), ring(), "convolution"),
    "convolution-ranges": lambda: field(matern(), line(), "convolution", ranges=RANGE),
    "convolution-kernel": lambda: field(None, line(), "convolution", smoother=rbf(0.2)),
    "convolution-module": lambda: field(None, line(), "convolution", smoother=own.Plume()),
    "convolution-function": lambda: field(None, line(), "convolution", smoother=own.bump, reach=0.5),
    "haar-grid": lambda: field(matern(), line(), "haar"),
    "haar-smoother": lambda: field(None, line(), "haar", smoother=rbf(0.2), levels=3),
}

KERNELS = {
    "ard": lambda: of_kernel(matern(3.5, [0.7, 1.5])),
    "rq": lambda: of_kernel(rq()),
    "cosine-linear-constant": lambda: of_kernel(
        kernels.CosineKernel() * rbf() + kernels.LinearKernel() + kernels.ConstantKernel(), line()
    ),
    "polynomial": lambda: of_kernel(kernels.PolynomialKernel(2) + rbf()),
    "wendland": lambda: of_kernel(rf.WendlandKernel(1.3, 4.0, 1.5)),
    "polyharmonic": lambda: of_kernel(rf.PolyharmonicKernel(2)),
    "anchored": lambda: of_kernel(rf.PolyharmonicKernel(3).anchored([0.0, 1.0]), line()),
    "thin_plate": lambda: of_kernel(rf.ThinPlateKernel(0.1)),
    "laplacian": lambda: of_kernel(laplacian("dirichlet", 1), rf.Grid(5)),
    "expansion": lambda: of_kernel(rf.ExpansionKernel(layers()) + matern(), line()),
    "operator": lambda: of_kernel(rf.OperatorKernel(matern(4.5), 2.0 * rf.Identity() - rf.Laplacian())),
    "convolution": lambda: of_kernel(rf.ConvolutionKernel(matern(1.5))),
    "convolution-table": lambda: of_kernel(rf.ConvolutionKernel(wendland()), line()),
    "convolution-combined": lambda: of_kernel(rf.ConvolutionKernel(rbf(0.2) + rbf(0.4)), rf.Grid(4)),
    "convolution-lattice": lambda: of_kernel(rf.ConvolutionKernel(spectral_mixture()), rf.Grid(4)),
    "own-profile": lambda: of_kernel(own.CauchyKernel(0.5)),
}

LAWS = {
    **{name: partial(of_law, name) for name in ("uniform", "rademacher", "laplace")},
    "gamma": lambda: of_law(distributions.Gamma(2.0, 1.0)),
    "lognormal": lambda: of_law(distributions.LogNormal(0.0, 0.5)),
    "student": lambda: of_law(distributions.StudentT(7.0)),
    "poisson": lambda: of_law(distributions.Poisson(2.0)),
    "variance_gamma": lambda: field(matern(), line(), "auto", coefficients=rf.VarianceGammaNoise(20.0, 0.3)),
    "inverse_gaussian": lambda: field(
        matern(), line(), "haar", levels=2, coefficients=rf.NormalInverseGaussianNoise(20.0, -0.4)
    ),
}

DOMAINS = {
    "ball": lambda: field(matern(3.5, 1.0), rf.Ball([0.2, 0, 1], 0.3), "newton"),
    "region": lambda: field(matern(3.5, 1.0), rf.Region(square(), own.triangle), "newton"),
    "map": lambda: field(matern(2.5, 400.0), grid([5e5, 4e6], [5.01e5, 4.001e6]), "fft"),
}

MEANS = {
    "function": lambda: field(matern(), line(), "newton", mean=own.ramp),
    "module": lambda: field(matern(), line(), "newton", mean=means.LinearMean(1)),
    "batch": lambda: field(batched(), line(), "newton", mean=torch.tensor([1.0, -2.0])),
}


def data(dim=1, count=5, noise=0.0):
    x = scattered(count, dim)
    return rf.Observation(x, (4 * x).sin().sum(1), noise=noise)


def posterior(kernel=None, dim=1, noise=0.01, **options):
    return rf.condition(kernel or rf.scaled(matern(), 2.0), data(dim, noise=noise), **options)


def mixed_posterior(**options):
    x = scattered(9)
    return rf.condition(
        matern(3.5, 0.6),
        rf.Observation(x[:4], torch.stack([x[:4, 0], x[:4, 1].cos()]), noise=torch.linspace(0.01, 0.04, 4)),
        rf.Observation(x[4:5], [[1.0, -1.0]], op=rf.Gradient()),
        rf.Observation(x[5:7], [0.3, 0.1], op=rf.Directional([1.0, 0.5]), noise=0.1),
        rf.Observation(x[7:], [0.6, 0.2], op=rf.Average([[0.0, 0.0], [0.05, 0.02]])),
        **options,
    )


def repeated_posterior():
    x = scattered(4, 1).repeat(2, 1)
    return rf.condition(matern(), rf.Observation(x, x[:, 0].sin()))


def from_gpytorch():
    x = scattered(6)
    return rf.Posterior.from_gpytorch(own.ExactModel(x, x.sum(1).sin(), kernels.ScaleKernel(rbf())))


def from_botorch(warped=False):
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.models.transforms.input import Log10

    x = 0.1 + scattered(6, 1)
    model = SingleTaskGP(x, (3 * x).sin(), input_transform=Log10([0]) if warped else Normalize(1))
    return rf.Posterior.from_gpytorch(model)


POSTERIORS = {
    "dense": lambda: posterior(mean=0.3),
    "iterative": lambda: rf.condition(matern(1.5), data(2, 40, 0.01), solver="iterative", drift=0),
    "operators": lambda: mixed_posterior(drift=1),
    "external-drift": lambda: posterior(drift=own.columns, mean=own.ramp),
    "polyharmonic": lambda: posterior(rf.PolyharmonicKernel(3), 2, 0.0),
    "batch": lambda: posterior(batched()),
    "repeats": repeated_posterior,
    "fitted": lambda: rf.fit(matern(), data(1, 8, 0.1), mean=means.ConstantMean(), max_iterations=3),
    "gpytorch": from_gpytorch,
    "botorch": from_botorch,
    "botorch-warped": lambda: from_botorch(warped=True),
}


def given(post, domain, method, **options):
    return post.field(domain, method=method, **{"tol": 0.05, **options})


def on_nodes():
    x = line(dtype=torch.float32).points[1::3]
    return rf.condition(matern().float(), rf.Observation(x, x[:, 0].sin()))


POSTERIOR_FIELDS = {
    "newton": lambda: given(posterior(mean=means.LinearMean(1)), interval(), "newton"),
    "karhunen_loeve": lambda: given(posterior(), line(), "karhunen_loeve"),
    "cholesky": lambda: given(posterior(drift=0), line(), "cholesky"),
    "eigen": lambda: given(posterior(), line(), "eigen"),
    "fft": lambda: given(posterior(), line(), "fft"),
    "fft-box": lambda: given(posterior(drift=own.columns, mean=own.ramp), interval(), "fft"),
    "fft-rough": lambda: given(posterior(matern(0.5), noise=0.0), rf.Grid(17), "fft"),
    "fft-polyharmonic": lambda: given(posterior(rf.PolyharmonicKernel(3)), line(), "fft"),
    "fft-rough-plane": lambda: given(posterior(matern(0.5), 2, 0.0), rf.Grid((6, 5)), "fft"),
    "fft-ranges": lambda: given(posterior(), line(), "fft", ranges=RANGE),
    "eigen-polyharmonic": lambda: given(posterior(rf.PolyharmonicKernel(3)), line(), "eigen"),
    "newton-pinned": lambda: given(posterior(noise=0.0), scattered(5, 1), "newton"),
    "fft-float32": lambda: given(on_nodes(), line(dtype=torch.float32), "fft"),
    "convolution": lambda: given(posterior(noise=0.1), line(), "convolution"),
    "lanczos": lambda: given(posterior(solver="iterative"), line(), "lanczos"),
    "fourier": lambda: given(posterior(), interval(), "fourier", frequencies=8),
    "random_walk": lambda: given(posterior(rf.BrownianKernel()), line(), "random_walk"),
    "operators": lambda: given(mixed_posterior(drift=1), grid(), "newton"),
    "operators-pathwise": lambda: given(mixed_posterior(), rf.Grid((3, 2)), "eigen"),
    "iterative": lambda: given(posterior(solver="iterative"), line(), "newton"),
    "botorch": lambda: given(from_botorch(), interval(), "newton"),
}


def regressor(outputs=1, **options):
    x = scattered(12)
    y = torch.stack([(4 * x).sin().sum(1) + 0.2 * (90 * x[:, 0]).sin(), x.prod(1)], 1)
    return rf.ThinPlateRegressor(**options).fit(x.numpy(), (y if outputs > 1 else y[:, 0]).numpy())


def inner():
    return torch.linspace(0.1, 0.9, 6)[:, None]


def elliptic(op=None, **options):
    return rf.spde.elliptic(matern(3.5, 1.0), op or -rf.Laplacian(), inner(), [0, 1], 4.0, **options)


def parabolic(times, **options):
    return rf.spde.parabolic(matern(3.5, 0.6), -rf.Laplacian(), inner(), [0, 1], own.ramp, times, **options)


def noise_field():
    return field(matern(), interval(), "newton", coefficients="uniform", mean=0.5)


def mixed_boundary():
    conditions = [None, rf.Directional([1.0]) + 2.0 * rf.Identity()]
    op = rf.Elliptic(A=own.conductivity, c=1.0)
    return rf.spde.elliptic(matern(3.5, 1.0), op, inner(), [[[0.0]], [[1.0]]], own.ramp, 0.5, conditions)


APPLICATIONS = {
    "regressor-gcv": regressor,
    "regressor-columns": lambda: regressor(2, noise=0.01, fit_amplitude=True),
    "regressor-field": lambda: regressor(noise="reml").field(rf.Grid((3, 3)), tol=0.05),
    "interpolate": lambda: rf.spde.interpolate(matern(), inner(), matern(1.5), own.affine),
    "elliptic": lambda: elliptic(noise=matern()),
    "elliptic-field": lambda: elliptic(noise=noise_field()),
    "elliptic-transform": lambda: elliptic(noise=matern(), transform=own.exponentiated, num_samples=32),
    "elliptic-mixed": mixed_boundary,
    "parabolic": lambda: parabolic([0, 0.01, 0.1], noise=matern()),
    "parabolic-euler": lambda: parabolic([0, 1e-4, 2e-4], noise=noise_field(), scheme="euler"),
}


def dataset(method="fft", transform=None, **options):
    return rf.FieldDataset(field(matern(), line(), method), 7, 3, transform=transform, **options)


DATA = {
    "plain": dataset,
    "lognormal": lambda: dataset("newton", rf.data.LogNormal(0.2, 0.5)),
    "two_phase": lambda: dataset(transform=rf.data.TwoPhase(3.0, 12.0, fraction=0.3)),
    "marginal": lambda: dataset(transform=rf.data.Marginal(distributions.Exponential(2.0))),
    "params": lambda: dataset(params=RANGE, return_params=True),
    "distribution": lambda: dataset(params={"lengthscale": distributions.LogNormal(-1.0, 0.1)}),
    "fourier": lambda: rf.FieldDataset(waves(matern(), line()), 7, 3, transform=torch.exp),
    "stream": lambda: rf.FieldStream(field(matern(), line(), "fft"), 3, batch_size=2, start=4),
}


def with_priors():
    base = matern(
        2.2,
        learn_nu=True,
        nu_prior=priors.GammaPrior(3.0, 2.0),
        nu_constraint=constraints.Interval(1, 3),
        lengthscale_prior=priors.LogNormalPrior(0.0, 0.3),
    )
    waves = kernels.PeriodicKernel(period_length_prior=priors.SmoothedBoxPrior(0.1, 2.0))
    return kernels.ScaleKernel(base * waves, outputscale_prior=priors.HalfCauchyPrior(1.0))


def plated_paths():
    import pyro

    with pyro.plate("particles", 3, dim=-2):
        return rf.pyro.sample("f", field(matern(), line(), "newton"))


def pyro_model():
    from pyro.nn import PyroModule

    return PyroModule[torch.nn.Sequential](field(matern(), line(), "fft"), torch.nn.Linear(9, 2))


def drawn(count=8):
    return field(matern(), rf.Grid(16), "fft").sample((count,)).values()


PARTS = {
    "kernel-priors": with_priors,
    "kernel-gradient": lambda: rf.GradientKernel(matern()),
    "kernel-two-operators": lambda: rf.OperatorKernel(matern(3.5), rf.Partial((1, 0)), rf.Laplacian()),
    "operator-gradient": rf.Gradient,
    "operator-algebra": lambda: rf.Partial((1, 0)) @ rf.Directional([1.0, 2.0]) - 0.5 * rf.Laplacian(),
    "operator-elliptic": lambda: rf.Elliptic(torch.tensor([[2.0, 0.3], [0.3, 1.0]]), [1.0, -1.0], own.ramp),
    "operator-average": lambda: rf.Average([[0.0, 0.0], [0.1, 0.05]], [0.2, 0.8]) @ rf.Identity(),
    "paths-selected": lambda: field(batched(), line(), "fft").sample((3,))[:, 1],
    "paths-taken": lambda: waves(matern()).sample((4,))[1:3],
    "paths-params": lambda: field(matern(), line(), "newton", rank=4).path(
        torch.randn(2, 4), params={"lengthscale": torch.tensor([0.3, 0.5])}
    ),
    "paths-params-own-kernel": lambda: field(own.Gaussian(), line(), "newton", rank=3).path(
        torch.randn(2, 3), params={"lengthscale": torch.tensor([0.3, 0.5])}
    ),
    "paths-plated": plated_paths,
    "model": lambda: torch.nn.Sequential(field(matern(), line(), "newton"), torch.nn.Linear(9, 2)),
    "model-pyro": pyro_model,
    "report": lambda: field(matern(), line(), "fft").report,
    "report-solver": lambda: posterior().report,
    "report-spde": lambda: elliptic().report,
    "diagnostics-variogram": lambda: rf.diagnostics.variogram(drawn(), rf.Grid(16)),
    "diagnostics-spectrum": lambda: rf.diagnostics.spectrum(drawn(), rf.Grid(16)),
    "diagnostics-check": lambda: rf.diagnostics.check(drawn(400), matern(), rf.Grid(16)),
    "linalg-solution": lambda: rf.linalg.conjugate_gradients(torch.eye(3) + 1, torch.ones(3)),
}

GROUPS = {
    "method": METHODS,
    "route": ROUTES,
    "kernel": KERNELS,
    "law": LAWS,
    "domain": DOMAINS,
    "mean": MEANS,
    "posterior": POSTERIORS,
    "posterior_field": POSTERIOR_FIELDS,
    "application": APPLICATIONS,
    "data": DATA,
    "part": PARTS,
}
CASES = {f"{group}/{name}": make for group, cases in GROUPS.items() for name, make in cases.items()}

COMMANDS = {
    "shards/matern": "sample --grid 6 5 --nu 1.5 --lengthscale 0.3 --paths 5 --shard-size 2 --seed 4 --tol 0.03",
    "shards/laplacian": "sample --grid 8 --kernel laplacian --boundary neumann --option modes=5 --paths 3 "
    "--coefficients laplace --transform lognormal --mean 1 --dtype float64",
}
