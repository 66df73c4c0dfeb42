"""Bases whose functions are corrected by kriging, and whose paths carry the posterior mean."""

from torch import Tensor

from torchrf._core.batches import broadcast_shapes
from torchrf._core.point_sets import PointSets
from torchrf.conditioning.sampling.conditioned import Conditioned
from torchrf.conditioning.solvers.system import Coefficients, System
from torchrf.conditioning.trend import Drift
from torchrf.expansions import Basis
from torchrf.expansions.translates.basis import TranslateBasis
from torchrf.io import stored
from torchrf.matrices import KernelMatrix
from torchrf.operators import Functionals


@stored("basis/kriging", objects="system drift", numbers="batch_shape size")
class FittedBasis(Basis):
    """Functions that fit data: the coefficients z are the data `(..., n)` themselves."""

    may_narrow = False

    def __init__(self, system: System, drift: Drift) -> None:
        self.system, self.drift = system, drift
        self.batch_shape, self.size = system.contrasts.batch_shape, len(system.contrasts.observed)

    def prepare(self, z: Tensor) -> Coefficients:
        return self.system.coefficients(z.to(self.system.contrasts.noise.dtype))

    def evaluate(self, prepared: Coefficients, at: Functionals) -> Tensor:
        at = at.to(prepared.kernel.dtype)
        return self.system.evaluate(prepared, at, self.drift(at))

    def evaluate_sets(self, prepared: Coefficients | Tensor, at: Functionals, sets: PointSets) -> Tensor:
        if not isinstance(prepared, Coefficients):
            return super().evaluate_sets(prepared, at, sets)
        at = at.to(prepared.kernel.dtype)
        return self.system.evaluate(prepared, at, self.drift(at), sets)

    def features(self, at: Functionals) -> Tensor:
        at = at.to(self.system.contrasts.noise.dtype)
        return self.system.weights(at, self.drift(at)).mT


@stored("basis/posterior", objects="posterior", numbers="size batch_shape outputs?")
class PosteriorBasis(Basis):
    """What both kinds of posterior basis share. They are affine in z: the paths include the mean."""

    may_narrow = False

    def __init__(self, posterior: Conditioned, size: int) -> None:
        self.posterior, self.size = posterior, size
        self.batch_shape = broadcast_shapes(posterior.batch_shape, posterior.fit.kernel.shape[:-1])
        self.outputs = posterior.outputs

    def _corrected(
        self, values: Tensor, function: Coefficients, at: Functionals, sets: PointSets | None = None
    ) -> Tensor:
        posterior, mean = self.posterior, self.posterior.prior_mean(at)
        values = values + posterior.system.evaluate(function, at, posterior.drift(at), sets)
        return values + (mean if sets is None else sets.own(mean))

    def _padding(self, at: Functionals) -> Tensor:
        return self.posterior.padding * self.posterior.rounding(at)


@stored("basis/posterior_translates", objects="inner")
class DirectBasis(PosteriorBasis):
    """Translates of the posterior's own covariance.

    A path is rewritten as prior translates at the centres and at the data, so a point costs O(m + n), and
    the data are met by a solve rather than by a cancellation.
    """

    def __init__(self, posterior: Conditioned, inner: TranslateBasis) -> None:
        super().__init__(posterior, inner.size)
        self.inner = inner

    def prepare(self, z: Tensor) -> tuple[Tensor, Coefficients]:
        posterior, centers, weights = self.posterior, self.inner.sites, self.inner.prepare(z)
        data = KernelMatrix(posterior.prior, posterior.observed, centers, lazy=True).apply(weights)
        moments = weights @ centers.map(posterior.drift, dim=0)
        return weights, posterior.fit - posterior.system.annihilator(data, moments)

    def evaluate(self, prepared: tuple[Tensor, Coefficients], at: Functionals) -> Tensor:
        at = at.to(self.posterior.dtype)
        values = KernelMatrix(self.posterior.prior, at, self.inner.sites, lazy=True).apply(prepared[0])
        return self._corrected(values, prepared[1], at)

    def evaluate_sets(
        self, prepared: tuple[Tensor, Coefficients], at: Functionals, sets: PointSets
    ) -> Tensor:
        at = at.to(self.posterior.dtype)
        matrix = KernelMatrix(self.posterior.prior, at, self.inner.sites, lazy=True)
        return self._corrected(matrix.apply_sets(prepared[0], sets), prepared[1], at, sets)

    def features(self, at: Functionals) -> Tensor:
        return self.inner.features(at)

    def variance(self, at: Functionals) -> Tensor:
        return super().variance(at) + self._padding(at)
