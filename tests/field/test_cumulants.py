import math
import warnings

import pytest
import torch
from gpytorch.kernels import LinearKernel
from torch import distributions as td

import torchrf as rf
from torchrf.coefficients import NormalInverseGaussianNoise, VarianceGammaNoise

pytestmark = pytest.mark.usefixtures("double")


def make_field(domain, coefficients, **options):
    return rf.RandomField(
        rf.MaternKernel(nu=1.5, lengthscale=0.1), domain, coefficients=coefficients, **options
    )


@pytest.mark.parametrize("method", ["newton", "cholesky", "fft", "convolution", "haar", "karhunen_loeve"])
def test_figures_are_the_laws_times_sums_of_powers(method):
    field = make_field(rf.Grid(12), td.Gamma(2.0, 3.0), method=method, tol=0.02)
    x = field.domain.points[[0, 5]]
    w = field.path(torch.eye(field.num_coefficients))(x)
    w = w / w.norm(dim=0)
    torch.testing.assert_close(field.skewness(x), math.sqrt(2) * w.pow(3).sum(0))
    torch.testing.assert_close(field.excess_kurtosis(x), 3 * w.pow(4).sum(0))


@pytest.mark.parametrize(
    ("coefficients", "options"),
    [
        ("uniform", {}),
        ("rademacher", {}),
        ("laplace", {"cell": 1 / 16}),
        (td.Poisson(1.0), {}),
        (td.Gamma(2.0, 1.0), {"cell": 1 / 16}),
        (VarianceGammaNoise(20.0, 0.8), {"cell": 1 / 32}),
        (NormalInverseGaussianNoise(30.0, -0.5), {"cell": 1 / 32}),
    ],
)
def test_draws_have_the_covariance_and_the_stated_figures(coefficients, options):
    field, count = make_field(rf.Grid(17), coefficients, **options), 60_000
    x = field.domain.points[[4, 5]]
    a, b = field.sample((count,), generator=torch.Generator().manual_seed(0))(x).T
    r = math.sqrt(3) / 16 / 0.1
    checks = [(a, 0), (a * a, 1), (a * b, (1 + r) * math.exp(-r))]
    checks += [(a**3, field.skewness(x)[0]), (a**4 - 3, field.excess_kurtosis(x)[0])]
    for values, wanted in checks:
        assert abs(values.mean() - wanted) <= 4.5 * values.std() / math.sqrt(count) + 2 * field.tol


@pytest.mark.parametrize("noise", [VarianceGammaNoise(100.0), NormalInverseGaussianNoise(100.0, 0.5)])
def test_levy_noise_keeps_its_kurtosis_as_cells_shrink(noise):
    square, x = rf.Box([0, 0], [1, 1]), [[0.5, 0.5], [0.31, 0.77]]
    coarse, fine = (make_field(square, noise, cell=1 / n).excess_kurtosis(x) for n in (64, 256))
    assert (fine > 1).all()
    torch.testing.assert_close(coarse, fine, rtol=0.1, atol=0)


@pytest.mark.parametrize("method", ["convolution", "haar"])
def test_levy_noise_follows_the_cells(method):
    field = make_field(rf.Box(0, 1), NormalInverseGaussianNoise(10.0), method=method)
    law = field.expansion.coefficient_law(field.law)
    z = field.sample((3,)).coefficients
    assert law.joint(field.num_coefficients, z.dtype, z.device).log_prob(z).isfinite().all()
    # On the whole line it is 3 ∫h⁴ / (intensity (∫h²)²), for the root h = exp(−√3 |x| / ℓ). Wavelets spread it.
    kurtosis, limit = field.excess_kurtosis([0.4]).item(), 0.3 * math.sqrt(3) / 0.2
    assert kurtosis == pytest.approx(limit, rel=0.02) if method == "convolution" else 0.1 < kurtosis < limit


def test_levy_noise_needs_cells():
    with pytest.raises(ValueError, match="convolution"):
        make_field(rf.Grid(8), VarianceGammaNoise(1.0), method="newton")


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return make()


@pytest.mark.parametrize("method", ["newton", "cholesky", "lanczos"])
def test_the_report_gives_the_medians(method):
    field = make_field(rf.Grid((9, 9), upper=0.3), td.Gamma(2.0, 3.0), method=method, tol=0.02)
    w = field.path(torch.eye(field.num_coefficients))(field.domain.points)
    w, report = w / w.norm(dim=0), field.report
    assert report.skewness == pytest.approx(math.sqrt(2) * w.pow(3).sum(0).median().item(), rel=1e-4)
    assert report.excess_kurtosis == pytest.approx(3 * w.pow(4).sum(0).median().item(), rel=1e-4)
    assert f"kurtosis      {report.excess_kurtosis:.2g}" in str(report) and "skewness" in str(report)


def test_a_law_that_shows_brings_no_warning():
    kept = quietly(lambda: make_field(rf.Grid((32, 32)), "laplace", method="newton"))
    assert "all but Gaussian" not in kept.report.reason
    median = kept.excess_kurtosis(kept.domain.points).median().item()
    assert kept.report.excess_kurtosis == pytest.approx(median, rel=0.2)
    gaussian = quietly(lambda: make_field(rf.Grid((128, 128)), "normal")).report
    assert gaussian.excess_kurtosis == 0 and "kurtosis" not in str(gaussian)


@pytest.mark.parametrize(
    ("law", "method"),
    [("laplace", "fft"), ("uniform", "fft"), (td.StudentT(3.5), "fft"), ("laplace", "fourier")],
)
def test_a_law_that_washes_out_brings_one_warning(law, method, tmp_path):
    with pytest.warns(UserWarning, match="all but Gaussian.*white noise.*convolution") as caught:
        field = make_field(rf.Grid((128, 128)), law, method=method)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert "kurtosis of inf" not in str(caught[0].message)
    assert "all but Gaussian" in quietly(lambda: field.report).reason
    rf.save(field, tmp_path / "field")
    assert quietly(lambda: rf.load(tmp_path / "field").report).method == method
    field.kernel.lengthscale = 0.3
    quietly(field.sample)


def test_the_warning_follows_a_new_plan():
    kernel = rf.RBFKernel(lengthscale=0.3)
    field = quietly(lambda: rf.RandomField(kernel, rf.Box(0, 1), coefficients="laplace", method="fft"))
    kernel.lengthscale = 0.003
    with pytest.warns(UserWarning, match="all but Gaussian"):
        field.sample()


def test_smoothed_white_noise_is_only_remarked_on():
    field = quietly(lambda: make_field(rf.Grid((128, 128)), "laplace", method="convolution"))
    assert "all but Gaussian" in field.report.reason
    jumps = quietly(lambda: make_field(rf.Grid((128, 128)), VarianceGammaNoise(100.0))).report
    assert jumps.excess_kurtosis > 1 and "all but Gaussian" not in jumps.reason


def test_the_report_counts_a_trend_beside_random_features():
    kernel = LinearKernel() + rf.MaternKernel(1.5, 0.7)
    field = rf.RandomField(kernel, rf.Box([0] * 8, 1), coefficients="laplace", method="sum", tol=1e-2)
    assert not field.expansion.fixed_basis and "all but Gaussian" not in field.report.reason
    median = field.excess_kurtosis(field.domain.probes(200)).median().item()
    assert field.report.excess_kurtosis == pytest.approx(median, rel=0.3)


def test_infinite_kurtosis_stays_infinite():
    assert make_field(rf.Grid(8), td.StudentT(3.5)).excess_kurtosis([0.0]).item() == math.inf
