"""An argument that requires a gradient gets it, or the user is told."""

import pytest
import torch

import torchrf as rf

pytestmark = pytest.mark.usefixtures("double")

REFUSED = {
    "lengthscale": lambda t: rf.MaternKernel(1.5, lengthscale=t),
    "lengthscales in a list": lambda t: rf.RBFKernel([t, 1.0]),
    "nu": lambda t: rf.MaternKernel(t),
    "learnt nu": lambda t: rf.MaternKernel(t, learn_nu=True),
    "Sobolev order": lambda t: rf.MaternKernel.sobolev(t, 1),
    "Sobolev scale": lambda t: rf.MaternKernel.sobolev(2, 1, t),
    "variance": lambda t: rf.scaled(rf.RBFKernel(), t),
    "kappa": lambda t: rf.WendlandKernel(t, 5),
    "mu": lambda t: rf.WendlandKernel(0, t),
    "exponent": lambda t: rf.PolyharmonicKernel(t),
    "anchors": lambda t: rf.PolyharmonicKernel(1).anchored([[t]]),
    "omega0": lambda t: rf.ThinPlateKernel(t),
    "alpha": lambda t: rf.ShiftedLaplacianKernel(rf.Box(0, 1), alpha=t),
    "tau": lambda t: rf.ShiftedLaplacianKernel(rf.Box(0, 1), tau=t),
    "matrix in nested lists": lambda t: rf.AnisotropicKernel(rf.RBFKernel(), [[t, 0], [0, 1]]),
    "lengths": lambda t: rf.AnisotropicKernel.from_angles(rf.RBFKernel(), [t, 1], 0.3),
    "angles": lambda t: rf.AnisotropicKernel.from_angles(rf.RBFKernel(), [2, 1], t),
    "weights of a basis": lambda t: rf.bases.Cosines(4, sobolev=t),
    "weights of a basis at zero": lambda t: rf.bases.Cosines(4, sobolev=0 * t),
    "box": lambda t: rf.Box([0, 0], [t, 1]),
    "grid": lambda t: rf.Grid(4, 0, t),
    "centre": lambda t: rf.Ball([t, 0], 1),
    "radius": lambda t: rf.Ball([0, 0], t),
    "points as a domain": lambda t: rf.RandomField(rf.RBFKernel(), t * torch.arange(3.0)),
    "a smoother's closure": lambda t: rf.RandomField(None, rf.Grid(8), smoother=Bump(t).forward),
    "a smoother's attribute": lambda t: rf.RandomField(None, rf.Grid(8), smoother=Bump(t)),
    "a basis's attribute": lambda t: rf.ExpansionKernel(Bump(t)),
    "log-normal": lambda t: rf.data.LogNormal(t),
    "two phases": lambda t: rf.data.TwoPhase(above=t),
    "regressor's x": lambda t: rf.ThinPlateRegressor(0).fit([0, 1, t], [0, 1, 3]),
    "regressor's y": lambda t: rf.ThinPlateRegressor(0).fit([0, 1, 3], [0, 1, t]),
    "times": lambda t: heat(times=[0, t / 10]),
    "intensity": lambda t: draw(coefficients=rf.VarianceGammaNoise(t), method="convolution"),
    "skew": lambda t: draw(coefficients=rf.NormalInverseGaussianNoise(1.0, t), method="convolution"),
    "discrete law": lambda t: draw(coefficients=torch.distributions.Poisson(t)),
}
SET = {
    "lengthscale": (rf.SphericalKernel, "lengthscale"),
    "nu": (rf.MaternKernel, "nu"),
    "learnt nu": (lambda: rf.MaternKernel(learn_nu=True), "nu"),
    "kappa": (lambda: rf.WendlandKernel(0, 5), "kappa"),
    "sigma": (lambda: rf.ShiftedLaplacianKernel(rf.Box(0, 1)), "sigma"),
    "matrix": (lambda: rf.AnisotropicKernel(rf.RBFKernel(), [[2.0]]), "matrix"),
}


class Bump(torch.nn.Module):
    def __init__(self, rate):
        super().__init__()
        vars(self)["rate"] = rate  # Not registered, even if it is a Parameter.

    def forward(self, x):
        return (-20 * self.rate * x**2).exp()


def draw(op=None, **options):
    field = rf.RandomField(rf.RBFKernel(0.5), rf.Box(0, 1), derivatives=0 if op is None else 2, **options)
    return field.rsample(generator=torch.Generator().manual_seed(0))([0.4], op)


def predict(x=0.5, y=1.0, noise=0.1, op=None, mean=None):
    return rf.condition(rf.RBFKernel(), rf.Observation([0, x], [0.3, y], op, [0.1, noise]), mean=mean)


def heat(diffusivity=1.0, initial=1.0, times=(0, 0.1), **options):
    x = torch.linspace(0, 1, 8)[1:-1]
    return rf.spde.parabolic(
        rf.MaternKernel(3.5), -diffusivity * rf.Laplacian(), x, [0, 1], initial, times, **options
    ).mean([0.4])


def smoothed(t):
    basis = rf.bases.Cosines(3, smoother=lambda lag: (-t * lag[:, 0] ** 2).exp(), nodes=32)
    return rf.RandomField.from_basis(basis, rf.Box(0, 1)).path(torch.ones(3))([0.4])


FOLLOWED = {
    "params": lambda t: (
        (field := rf.RandomField(rf.RBFKernel(1.5), rf.Grid(3), ranges={"lengthscale": (1, 2)}))
        .path(torch.ones(field.num_coefficients), {"lengthscale": t})
        .values()
    ),
    "mean": lambda t: draw(mean=t),
    "multiple of an operator": lambda t: draw(t * rf.Laplacian()),
    "direction": lambda t: draw(rf.Directional([t])),
    "diffusion": lambda t: draw(rf.Elliptic([[t]], [t], t)),
    "offsets": lambda t: draw(rf.Average([0, t / 10])),
    "weights": lambda t: draw(rf.Average([0, 0.1], [t, 1])),
    "smoother": smoothed,
    "observed point": lambda t: predict(x=t).mean([0.4]),
    "observed value": lambda t: predict(y=t).mean([0.4]),
    "noise": lambda t: predict(noise=t).mean([0.4]),
    "observed operator": lambda t: predict(op=rf.Directional([t])).mean([0.4]),
    "prior mean": lambda t: predict(mean=t).mean([0.4]),
    "diffusivity": lambda t: heat(diffusivity=t),
    "initial values": lambda t: heat(initial=t),
    "forcing": lambda t: heat(forcing=t),
    "boundary values": lambda t: heat(boundary_values=[0, t]),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refused_unless_gradients_are_off(case):
    t = torch.nn.Parameter(torch.tensor(1.5))
    with pytest.raises(ValueError, match=r"requires a gradient.*params="):
        REFUSED[case](t)
    with torch.no_grad():
        REFUSED[case](t)
    REFUSED[case](t.detach())


@pytest.mark.parametrize("case", SET)
@pytest.mark.parametrize("derive", [lambda t: t, lambda t: 1 * t], ids=["leaf", "result"])
def test_a_setter_takes_the_value_and_warns(case, derive):
    (build, name), t = SET[case], torch.nn.Parameter(torch.tensor(1.25))
    for kernel, set_value in [(build(), setattr), (build(), lambda k, n, v: k.initialize(**{n: v}))]:
        with pytest.warns(UserWarning, match=rf"{name} is set.*no gradient.*params=") as caught:
            set_value(kernel, name, derive(t))
        assert [warning.category for warning in caught] == [UserWarning]
        assert torch.as_tensor(getattr(kernel, name)).item() == pytest.approx(1.25)


@pytest.mark.filterwarnings("error")
def test_a_setter_is_silent_where_no_gradient_is_lost():
    kernel, t = rf.MaternKernel(1.5, 0.3, learn_nu=True), torch.tensor(2.0, requires_grad=True)
    kernel.lengthscale = 2 * kernel.lengthscale * kernel.nu
    assert kernel.lengthscale.item() == pytest.approx(0.9)
    with torch.no_grad():
        kernel.lengthscale = t
    kernel.nu = t.detach()
    assert (kernel.lengthscale.item(), kernel.nu.item()) == pytest.approx((2.0, 2.0))


@pytest.mark.parametrize("case", FOLLOWED)
def test_followed(case):
    t, step = torch.nn.Parameter(torch.tensor(1.5)), 1e-4
    (slope,) = torch.autograd.grad(FOLLOWED[case](t).sum(), t)
    above, below = (FOLLOWED[case](t.detach() + sign * step).sum().item() for sign in (1, -1))
    assert slope != 0
    assert slope.item() == pytest.approx((above - below) / (2 * step), rel=1e-4)


def test_a_reparameterised_law_is_followed():
    t = torch.tensor(5.0, requires_grad=True)
    assert torch.autograd.grad(draw(coefficients=torch.distributions.Gamma(t, 1.0)).sum(), t)[0] != 0


@pytest.mark.parametrize("domain", [rf.Box(0, 1), rf.Grid(9), [0.1, 0.3]], ids=["box", "grid", "points"])
def test_a_posterior_field_takes_data_points_that_train(domain):
    t = torch.tensor(1.5, requires_grad=True)
    path = predict(x=t).field(domain).rsample()
    values = path([0.3]) if isinstance(domain, rf.Box) else path.values()
    assert torch.autograd.grad(values.sum(), t)[0] != 0
