"""Every kernel that the battery runs over. A new kernel takes one line. All fit points in the unit square."""

import torch
from gpytorch import kernels as gk

import torchrf as rf
from torchrf.covariance.zonal import SphereMatern

ANCHORS = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]


def waves(x):
    return torch.cat([(3 * x).sin(), (2 * x.sum(-1, keepdim=True)).cos(), x**2], -1)


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 6), torch.nn.Tanh())


def widening(x):
    return 0.4 + 0.3 * (2 * x[:, 0]).sin() ** 2 + 0.1 * x[:, -1] ** 2


class Stretches(torch.nn.Module):
    """A field of matrices of lengthscales."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 4)

    def forward(self, x):
        return 0.2 * self.layer(x).tanh().unflatten(-1, (2, 2)) + 0.6 * torch.eye(2, device=x.device)


class Unrolled(SphereMatern):
    """The covariance at the points of a plane that touches the sphere, which it projects along rays."""

    def check_dimension(self, dim):
        pass

    def _partials(self, pairs, terms):
        lifted = pairs.map(lambda x: torch.nn.functional.pad(x, (0, 1), value=1.0))
        return super()._partials(lifted, [((*left, 0), (*right, 0)) for left, right in terms])


class OnAMap(rf.SphereMaternKernel):
    def _freeze(self, freezer):
        return Unrolled(self.nu, freezer.row(self, "lengthscale"), 1.0)


def shaken(kernel):
    """The kernel with its parameters moved off their defaults, differently in each member of a batch."""
    for parameter in kernel.parameters():
        parameter.data -= 0.6 * torch.rand_like(parameter)
    return kernel


OURS = {
    "rbf": lambda **kw: rf.RBFKernel(0.6, **kw),
    "matern-1/2": lambda **kw: rf.MaternKernel(0.5, 0.6, **kw),
    "matern-5/2": lambda **kw: rf.MaternKernel(2.5, 0.6, **kw),
    "matern-0.3": lambda **kw: rf.MaternKernel(0.3, 0.6, **kw),
    "matern-3": lambda **kw: rf.MaternKernel(3, 0.6, **kw),
    "matern-learnt": lambda **kw: rf.MaternKernel(2.7, 0.6, learn_nu=True, **kw),
    "askey": lambda **kw: rf.WendlandKernel(0, 6, 3.0, **kw),
    "wendland-2": lambda **kw: rf.WendlandKernel(2, 8.5, 2.0, **kw),
    "wendland-1.8": lambda **kw: rf.WendlandKernel(1.8, 8, 0.9, **kw),
    "spherical": lambda **kw: rf.SphericalKernel(0.8, **kw),
    "fractional": lambda **kw: rf.PolyharmonicKernel(1.4, **kw).anchored([[0.1, 0.2]]),
    "spline": lambda **kw: rf.PolyharmonicKernel(2, **kw).anchored(ANCHORS),
    "cubic": lambda **kw: rf.PolyharmonicKernel(3, **kw).anchored([*ANCHORS, [1.0, 1.0]]),
    "thin-plate": lambda **kw: rf.ThinPlateKernel(0.3, **kw),
    "thin-plate-exact": lambda **kw: rf.ThinPlateKernel(0.3, exact=True, **kw),
    "nugget": lambda **kw: rf.scaled(rf.NuggetKernel(**kw), 0.3) + rf.MaternKernel(1.5, 0.6, **kw),
    "sphere-matern": lambda **kw: OnAMap(3.5, 0.9, **kw),
    "brownian": lambda **kw: rf.BrownianKernel(**kw),
    "anisotropic": lambda **kw: rf.AnisotropicKernel.from_angles(rf.MaternKernel(3.5), [0.9, 0.4], 0.5, **kw),
    "nonstationary": lambda **kw: rf.NonstationaryKernel(rf.MaternKernel(2.5), widening, **kw),
    "nonstationary-module": lambda **kw: rf.NonstationaryKernel(
        rf.scaled(rf.MaternKernel(1.5, **kw), 0.7) + rf.RBFKernel(2.0), Stretches()
    ),
    "expansion": lambda **kw: rf.ExpansionKernel(waves, **kw),
    "expansion-module": lambda **kw: rf.ExpansionKernel(network(), **kw),
    "convolution-matern": lambda **kw: rf.ConvolutionKernel(rf.MaternKernel(0.8, 0.4), **kw),
    "convolution-wendland": lambda **kw: rf.ConvolutionKernel(rf.WendlandKernel(2, 8.5, 2.0), **kw),
    "operator": lambda **kw: rf.OperatorKernel(
        rf.MaternKernel(4.5, 2.0), rf.Identity() - rf.Laplacian(), **kw
    ),
}

THEIRS = {
    "rbf": lambda **kw: gk.RBFKernel(ard_num_dims=2, **kw),
    "gpytorch-matern": lambda **kw: gk.MaternKernel(2.5, ard_num_dims=2, **kw),
    "rq": lambda **kw: gk.RQKernel(**kw),
    "periodic": lambda **kw: gk.PeriodicKernel(ard_num_dims=2, **kw),
    "spectral-mixture": lambda **kw: gk.SpectralMixtureKernel(2, ard_num_dims=2, **kw),
    "linear": lambda **kw: gk.LinearKernel(ard_num_dims=2, **kw) + gk.ConstantKernel(**kw),
    "cosine": lambda **kw: gk.CosineKernel(active_dims=[1], **kw) * gk.RBFKernel(active_dims=[0]),
    "scaled-active": lambda **kw: gk.ScaleKernel(gk.RBFKernel(ard_num_dims=2, active_dims=[1, 0], **kw)),
    "composite": lambda **kw: gk.RQKernel(**kw) * gk.PeriodicKernel() * gk.LinearKernel() + rf.MaternKernel(),
    "unknown": lambda **kw: gk.PolynomialKernel(3, **kw),
}


SEVERAL = {
    "divergence-free": lambda **kw: rf.DivergenceFreeKernel(rf.MaternKernel(3.5, 0.6, **kw), 2),
    "curl-free": lambda **kw: rf.CurlFreeKernel(rf.MaternKernel(2.7, 0.6), 2, **kw),
}


def make(name, **kwargs):
    return shaken({**OURS, **THEIRS, **SEVERAL}[name](**kwargs))
