"""The conversions in docs/coming-from.md, read from the page and held to the other programs."""

import functools
import math
import re
from pathlib import Path

import gpytorch
import gstools as gs
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from scipy.spatial.transform import Rotation
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import torchrf as rf

pytestmark = pytest.mark.usefixtures("double")

PAGE = (Path(__file__).parent.parent / "docs/coming-from.md").read_text()
NAMES = {"gpytorch": gpytorch, "gs": gs, "math": math, "rf": rf, "Rotation": Rotation, **vars(sk)}
NAMES |= {"a": 730.0, "nu": 2.3, "alpha": 1.7, "beta": 1.3, "s": 0.6, "v": 37.0}
for definition in re.findall(r"^def .*\n(?:    .*\n)+", PAGE, re.MULTILINE):
    exec(definition, NAMES)

X = np.array(
    [
        [120, 870, 430, 610, 250, 940, 60],
        [340, 90, 760, 420, 980, 650, 570],
        [50, 310, 140, 20, 260, 190, 400],
    ]
).T.astype(float)
Y, COVARIATE = np.array([31.0, 44, 27, 38, 22, 35, 29]), np.array([3.0, 8, 1, 4, 2, 9, 5])
# The last is a datum's point, where a nugget and measurement error part.
NEW, NEW_COVARIATE = np.array([[500.0, 200, 100], [300, 600, 330], [120, 340, 50]]), np.array([6.0, 2, 3])
PLANE, NEW_PLANE = X[:, :2], NEW[:, :2]


def rows(heading, containing=""):
    """Their code and ours, from each row of the first table under a heading."""
    table = re.search(rf"# {heading}\n.*?((?:^\|[^\n]*\n)+)", PAGE, re.DOTALL | re.MULTILINE)[1]
    found = [re.findall(r"`(.*?)`", line) for line in table.splitlines()[2:] if containing in line]
    assert found
    return [pytest.param(*pair, id=pair[0]) for pair in found]


def run(code, **names):
    return eval(code, NAMES | names)


def near(ours, theirs, tol=1e-8):
    ours = ours.detach() if isinstance(ours, torch.Tensor) else ours
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol * np.abs(theirs).max())


def matrix(kernel, x):
    return kernel(torch.as_tensor(x)).to_dense()


def exponential():
    return rf.scaled(rf.MaternKernel(0.5, 730.0), 37.0)


def turned(lengths, angles):
    return rf.scaled(rf.AnisotropicKernel.from_angles(rf.MaternKernel(0.5), lengths, angles), 37.0)


def kriged(post, new=NEW_PLANE, **options):
    return torch.stack([post.mean(new, **options), post.variance(new, **options)]).detach().numpy()


def ordinary(kernel, dim=2, noise=0.0):
    return kriged(rf.condition(kernel, rf.Observation(X[:, :dim], Y, noise=noise), drift=0), NEW[:, :dim])


def kriged_by(code):
    post = run(code, kernel=exponential(), data=rf.Observation(PLANE, Y), x=PLANE, y=Y, c=COVARIATE)
    return kriged(post, **({"covariates": NEW_COVARIATE} if "covariates" in code else {}))


def gstools_matrix(model, x):
    points = model.isometrize(x.T).T
    return model.covariance(np.linalg.norm(points[:, None] - points, axis=-1))


@pytest.mark.parametrize("rescale", [None, 2.6])
@pytest.mark.parametrize(("theirs", "ours"), rows("GSTools' models"))
def test_gstools_models(theirs, ours, rescale):
    model, a = run(theirs), NAMES["a"]
    if rescale:
        model.rescale = rescale
        a /= 2 * rescale / math.sqrt(math.pi) if model.name == "Gaussian" else rescale
    model.var, x = 37.0, X[:, : model.dim]
    near(matrix(rf.scaled(run(ours, a=a), 37.0), x), gstools_matrix(model, x))


def test_gstools_smoothest_materns_are_gaussian():
    near(matrix(rf.RBFKernel(730 * math.sqrt(2)), X), gstools_matrix(gs.Matern(len_scale=730, nu=21), X))


@pytest.mark.parametrize(("theirs", "ours"), rows("GSTools", "gs.krige."))
def test_gstools_kriging(theirs, ours):
    krige = run(theirs, model=gs.Exponential(dim=2, var=37, len_scale=730), x=PLANE, y=Y, c=COVARIATE)
    near(kriged_by(ours), krige(NEW_PLANE.T, ext_drift=NEW_COVARIATE if "ExtDrift" in theirs else None))


def test_gstools_nugget_and_measurement_error():
    def theirs(nugget, **options):
        model = gs.Exponential(dim=2, var=37, len_scale=730, nugget=nugget)
        return gs.krige.Ordinary(model, PLANE.T, Y, **options)(NEW_PLANE.T)

    near(ordinary(exponential() + rf.scaled(rf.NuggetKernel(), 5.0)), theirs(5, exact=True))
    near(ordinary(exponential(), noise=5.0) + np.array([[0], [5]]), theirs(5))
    near(ordinary(exponential(), noise=5.0), theirs(0, cond_err=5))


@pytest.mark.filterwarnings("ignore:Gimbal lock")
@pytest.mark.parametrize(
    "angles", [*np.random.default_rng(0).uniform(-7, 7, (6, 3)), np.array([0, math.pi / 2, 0.0]), [0, 0.4, 0]]
)
def test_gstools_rotations(angles):
    flat = gs.Exponential(dim=2, var=37, len_scale=730, anis=0.3, angles=angles[0])
    near(matrix(turned([730, 219], angles[0]), PLANE), gstools_matrix(flat, PLANE))
    solid = gs.Exponential(dim=3, var=37, len_scale=730, anis=[0.6, 0.2], angles=angles)
    near(matrix(turned([730, 438, 146], NAMES["from_gstools"](angles)), X), gstools_matrix(solid, X))


def test_the_same_three_angles_are_another_rotation_in_gstools():
    t1, t2, t3 = angles = [0.7, 0.4, 1.1]
    about = Rotation.from_euler
    ours = rf.AnisotropicKernel.from_angles(rf.MaternKernel(), [1, 1, 1], angles).matrix.T
    near(ours, (about("z", t1) * about("y", -t2) * about("x", t3)).as_matrix())
    theirs = gs.Exponential(dim=3, angles=angles).main_axes().T
    near(theirs, (about("x", t3) * about("y", t2) * about("z", t1)).as_matrix())


def test_gstools_latitude_and_longitude():
    lat, lon = np.random.default_rng(0).uniform([-90, -180], [90, 180], (9, 2)).T
    model = gs.Matern(latlon=True, geo_scale=6371, nu=1.3, len_scale=4000)
    ours = matrix(rf.MaternKernel(1.3, 4000 * math.sqrt(2)), rf.from_lonlat(lon, lat, radius=6371))
    near(ours, gstools_matrix(model, np.stack([lat, lon], 1)))


def test_gstools_variogram():
    edges = [0.0, 300.0, 600.0, 900.0]
    near(rf.diagnostics.variogram(Y, PLANE, bins=edges).gamma, gs.vario_estimate(PLANE.T, Y, edges)[1])


# From gstat 2.1.6: variogramLine(vgm(37, model, 730, kappa=1.3), dist_vector=c(90, 410, 1300)); "Pow" has range 1.3.
GSTAT_VARIOGRAMS = {
    "Exp": [4.291655089, 15.89997813, 30.76551489],
    "Sph": [6.807797603, 27.89364218, 37],
    "Gau": [0.5581418634, 10.00979251, 35.44792738],
    "Mat": [0.3717963137, 5.056880859, 21.50589881],
    "Ste": [1.628910193, 15.39092963, 34.39889493],
    "Bes": [0.7636595007, 7.415186346, 24.64966195],
    "Lin": [4.561643836, 20.78082192, 37],
    "Per": [10.55708472, 71.25921676, 29.87929147],
    "Pow": [12844.49359, 92219.06992, 413359.6512],
}
# Its var1.pred and var1.var at NEW, under m = vgm(37, "Exp", 730).
GSTAT_KRIGING = {
    "krige(z~1, d, new, m, beta=30)": [[37.50724234, 29.41201121, 31], [14.22534769, 10.19183286, 0]],
    "krige(z~1, d, new, m)": [[37.69031111, 29.34461143, 31], [14.30112459, 10.20210416, 0]],
    "krige(z~x+y, d, new, m)": [[39.12925486, 29.66827923, 31], [15.04831662, 10.22040838, 0]],
    "krige(z~c, d, new, m)": [[39.02352659, 28.64269317, 31], [15.01770355, 10.40073032, 0]],
}


@pytest.mark.parametrize(("theirs", "ours"), rows("gstat's models"))
def test_gstat_models(theirs, ours):
    covariances = matrix(rf.scaled(run(ours, nu=1.3), 37.0), [0.0, 90.0, 410.0, 1300.0])[0]
    near(covariances[0] - covariances[1:], GSTAT_VARIOGRAMS[theirs.split('"')[1]])


@pytest.mark.parametrize(("theirs", "ours"), rows("gstat", "rf.condition("))
def test_gstat_kriging(theirs, ours):
    near(kriged_by(ours), GSTAT_KRIGING[theirs])


def test_gstat_nugget_and_measurement_error():
    with_nugget = exponential() + rf.scaled(rf.NuggetKernel(), 5.0)
    near(ordinary(with_nugget), [[36.98961794, 29.56236652, 31], [20.90674149, 16.49932716, 0]])
    with_error = [[36.98961794, 29.56236652, 31.24106588], [15.90674149, 11.49932716, 3.940408406]]
    near(ordinary(exponential(), noise=5.0), with_error)
    left_out = rf.condition(with_nugget, rf.Observation(PLANE, Y), drift=0).cross_validate()
    near(left_out.mean[:3], [32.13754147, 34.43137017, 29.43622828])
    near(left_out.variance[:3], [23.59399615, 32.97007531, 20.75245369])


@pytest.mark.parametrize(
    ("anis", "expected"),
    [
        ((57, 0.3), [[37.27816521, 29.16274537, 31], [26.24595411, 15.78166854, 0]]),
        ((57, 23, 71, 0.6, 0.2), [[35.32779777, 30.18153193, 31], [35.71223897, 21.61114678, 0]]),
        ((305, 340, 198, 0.6, 0.2), [[35.85198373, 28.13737729, 31], [21.42647836, 23.72236009, 0]]),
    ],
)
def test_gstat_anisotropy(anis, expected):
    if len(anis) == 2:
        angles, ratios = math.radians(90 - anis[0]), anis[1:]
    else:
        angles, ratios = NAMES["from_gstat"](*anis[:3]), anis[3:]
    near(ordinary(turned(730 * np.array([1, *ratios]), angles), dim=len(ratios) + 1), expected)


@pytest.mark.parametrize(("theirs", "ours"), rows("scikit-learn's kernels"))
def test_scikit_learn_kernels(theirs, ours):
    x = X[:, :1] if "Sine" in theirs else X / 500 if "Dot" in theirs else X
    near(matrix(run(ours), x), run(theirs)(x))


@pytest.mark.parametrize("normalize", [False, True])
def test_scikit_learn_regression(normalize):
    lengths, (mean, unit) = [730.0, 300.0, 90.0], (Y.mean(), Y.var()) if normalize else (0.0, 1.0)
    kernel = sk.ConstantKernel(37) * sk.Matern(lengths, nu=1.3) + sk.WhiteKernel(5)
    gp = GaussianProcessRegressor(kernel, alpha=2, normalize_y=normalize, optimizer=None).fit(X, Y)
    data = rf.Observation(X, Y, noise=(5 + 2) * unit)
    post = rf.condition(rf.scaled(rf.MaternKernel(1.3, lengths), 37 * unit), data, mean=mean)
    expected_mean, expected_covariance = gp.predict(NEW, return_cov=True)
    near(post.mean(NEW), expected_mean)
    near(post.covariance(NEW, NEW) + 5 * unit * torch.eye(3), expected_covariance)
    near(post.log_likelihood() + len(Y) / 2 * math.log(unit), gp.log_marginal_likelihood())


@pytest.mark.parametrize("known_noise", [False, True])
@pytest.mark.parametrize("nu", [None, 1.5])
def test_botorch_units(nu, known_noise):
    x, y, new, lengths = (torch.tensor(each) for each in (X, Y, NEW, [0.7, 0.4, 1.9]))
    variances = torch.linspace(1, 4, 7)[:, None] if known_noise else None
    module = nu and gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu, ard_num_dims=3))
    gp = SingleTaskGP(x, y[:, None], variances, covar_module=module, input_transform=Normalize(3))
    (module.base_kernel if nu else gp.covar_module).lengthscale, gp.mean_module.constant = lengths, 0.3

    family = functools.partial(rf.MaternKernel, nu) if nu else rf.RBFKernel
    variance = (module.outputscale.item() if nu else 1) * y.var()
    kernel = rf.scaled(family(lengths * (x.amax(0) - x.amin(0))), variance)
    noise = variances[:, 0] if known_noise else gp.likelihood.noise.item() * y.var()
    post = rf.condition(kernel, rf.Observation(x, y, noise=noise), mean=y.mean() + 0.3 * y.std())
    theirs = gp.posterior(new, observation_noise=not known_noise)
    near(post.mean(new), theirs.mean[:, 0].detach().numpy())
    near(post.variance(new) + (0 if known_noise else noise), theirs.variance[:, 0].detach().numpy())
