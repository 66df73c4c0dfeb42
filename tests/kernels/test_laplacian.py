import itertools
import math

import numpy as np
import pytest
import torch
from scipy import special

import torchrf as rf
from torchrf.kernels import ShiftedLaplacianKernel, freeze

pytestmark = pytest.mark.usefixtures("double")

BOUNDARIES = ["periodic", "dirichlet", "neumann"]


def by_images(x, lower, upper, alpha, tau, boundary):
    """The free-space covariance, a Matérn function, summed over all images."""
    x, side = x.cpu().numpy() - np.array(lower), np.array(upper) - np.array(lower)
    dim, total = len(side), 0
    nu, period = alpha - dim / 2, side * (1 if boundary == "periodic" else 2)
    laps = [range(-n, n + 1) for n in np.ceil((36 + 2 * alpha) / (tau * period)).astype(int) + 1]
    shifts = np.array(list(itertools.product(*laps))) * period
    for signs in itertools.product(*[(1,) if boundary == "periodic" else (1, -1)] * dim):
        z = tau * np.linalg.norm(x[:, None, None] - (x * signs)[:, None] + shifts, axis=-1)
        with np.errstate(invalid="ignore"):
            matern = np.where(z > 0, 2 ** (1 - nu) * z**nu * special.kv(nu, z), special.gamma(nu))
        total = total + (math.prod(signs) if boundary == "dirichlet" else 1) * matern.sum(-1)
    return torch.as_tensor(total / (special.gamma(alpha) * (4 * math.pi) ** (dim / 2) * tau ** (2 * nu)))


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("dim", "alpha", "tau"),
    [(1, 0.6, 2.0), (1, 9.0, 0.5), (1, 2.0, 300.0), (2, 2.0, 3.0), (2, 2.5, 7.0), (3, 2.2, 9.0)],
)
def test_the_series_is_matern_summed_over_images(dim, alpha, tau, boundary):
    lower, upper = [-1.0, 0.0, 2.0][:dim], [0.5, 1.0, 2.75][:dim]
    x = rf.Box(lower, upper).interior(5)
    x = torch.cat([x, x[:1] + 1e-6, torch.tensor([lower])])
    kernel = ShiftedLaplacianKernel(rf.Box(lower, upper), alpha, tau, 1.7, boundary)
    wanted = 1.7**2 * by_images(x, lower, upper, alpha, tau, boundary)
    # The images of a Dirichlet kernel cancel, which costs the reference its digits.
    scale = 1.7**2 * by_images(x, lower, upper, alpha, tau, boundary.replace("dirichlet", "neumann")).max()
    assert (kernel(x).to_dense() - wanted).abs().max() <= 1e-12 * scale


def test_a_dirichlet_kernel_without_shift_is_the_brownian_bridge():
    x = torch.linspace(0, 1, 9)
    kernel = ShiftedLaplacianKernel(rf.Box(0, 1), alpha=1, tau=1e-8, boundary="dirichlet")
    wanted = torch.minimum(x[:, None], x) - x[:, None] * x
    torch.testing.assert_close(kernel(x).to_dense(), wanted, rtol=0, atol=1e-13)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_zero_mean_drops_the_constant(boundary):
    box = rf.Box([0, 0], [2, 1.5])
    whole, centred = (ShiftedLaplacianKernel(box, 2.5, 2.0, 3.0, boundary, flag) for flag in (False, True))
    x = box.interior(4)
    torch.testing.assert_close(
        (whole(x).to_dense() - centred(x).to_dense()), torch.full((4, 4), 9 / 2**5 / 3)
    )


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_the_operator_lowers_alpha_by_one_on_each_side(boundary):
    box = rf.Box([0, 0], [2, 1])
    x = box.interior(5)
    op = 9.0 * rf.Identity() - rf.Laplacian()
    smooth, rough = (freeze(ShiftedLaplacianKernel(box, alpha, 3.0, 1.0, boundary)) for alpha in (3.5, 1.5))
    torch.testing.assert_close(smooth(op.at(x), op.at(x)), rough(x, x), rtol=0, atol=1e-11)
    with pytest.raises(rf.SmoothnessError):
        rough(op.at(x), x)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_gradients(boundary):
    kernel = ShiftedLaplacianKernel(rf.Box(0, 2), boundary=boundary)
    inputs = [torch.tensor(value, requires_grad=True) for value in ([[0.3], [1.1]], 2.0, 0.7)]
    assert torch.autograd.gradcheck(
        lambda x, tau, sigma: freeze(kernel, {"tau": tau, "sigma": sigma})(x, x), inputs
    )


def test_a_batch_is_its_members():
    box = rf.Box([0, 0], [1, 1])
    x = box.interior(3)
    batch = ShiftedLaplacianKernel(box, tau=[2.0, 5.0], batch_shape=(2,))(x).to_dense()
    torch.testing.assert_close(batch[1], ShiftedLaplacianKernel(box, tau=5.0)(x).to_dense())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 1.0}, "alpha must exceed"),
        ({"tau": 0.0}, "tau"),
        ({"sigma": -1.0}, "sigma"),
        ({"boundary": "robin"}, "boundary"),
        ({"boundary": "dirichlet", "zero_mean": True}, "zero_mean"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ShiftedLaplacianKernel(rf.Box([0, 0], [1, 1]), **options)
