"""The thin-plate spline as a scikit-learn style estimator."""

import math
import numbers
import sys
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from torchrf._core.checks import as_constant, as_count, as_real, drop_masked
from torchrf._core.devices import has_float64, move, move_like, precise_device, to_precise
from torchrf.conditioning import Observation, Posterior
from torchrf.conditioning.kriging import Kriging
from torchrf.conditioning.observation import stated_dtype
from torchrf.conditioning.solvers.solver import DENSE_LIMIT
from torchrf.errors import warn_accuracy
from torchrf.io import stored
from torchrf.kernels import PolyharmonicKernel, freeze
from torchrf.regression.inputs import numeric, query_points, training_points
from torchrf.regression.smoothing import SmoothingCriteria

_SUBSET = 4000
_USE_CONDITION = (
    "condition(PolyharmonicKernel(2), Observation(x, y, noise=...)) is differentiable in the data and the noise, "
    "and a field in its kernel's parameters through params="
)


@stored(
    "regression/thin_plate",
    objects="[_unit]",
    tensors="[feature_names_in=feature_names_in_]",
    numbers="fit_amplitude [n_features_in=n_features_in_]",
    text="[_dtype]",
    mixed="noise [smoothing=smoothing_] [amplitude=amplitude_] [fitted_noise=noise_] "
    "[effective_df=effective_df_] [gcv=gcv_]",
)
class ThinPlateRegressor:
    """Regression with the scale-free covariance a r² ln r and a linear drift, in any dimension.

    The fit is f(x) = Σ w_i r_i² ln r_i + c₀ + cᵀx, with (K + λI) w + F c = y and Fᵀw = 0. The smoothing λ is
    the noise variance over the amplitude a. The class follows scikit-learn's conventions without needing
    it. Tensors give tensors; anything else gives NumPy arrays. It passes `check_estimator`, except that
    `check_fit1d` does not apply: x of shape `(n,)` is n points on a line, as everywhere in torchrf.

    Args:
        noise: "gcv" or "reml" to choose λ from the data, or the noise variance. Zero interpolates.
        fit_amplitude: With a given noise above zero, a = 1, so that λ is that noise. Set this to estimate
            a by REML instead. In the other cases a is always estimated.

    Attributes:
        smoothing_: λ, which is the `smoothing` of SciPy's `RBFInterpolator`.
        amplitude_: a; one per output if y has several.
        noise_: The noise variance: as given, by REML, or RSS/(n − df) under GCV.
        effective_df_: df, the trace of the smoother, where λ was chosen from the data; else None.
        gcv_: (RSS/n)/(1 − df/n)², likewise.

    Examples:
        >>> import numpy as np
        >>> x = np.linspace(0, 3, 30)[:, None]
        >>> model = ThinPlateRegressor().fit(x, np.sin(x[:, 0]))
        >>> model.predict([[1.0]]).round(2)
        array([0.84])
    """

    def __init__(self, noise: str | float = "gcv", fit_amplitude: bool = False) -> None:
        self.noise = noise
        self.fit_amplitude = fit_amplitude

    def __repr__(self) -> str:
        return f"{type(self).__name__}(noise={self.noise!r}, fit_amplitude={self.fit_amplitude!r})"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {"noise": self.noise, "fit_amplitude": self.fit_amplitude}

    def set_params(self, **params: Any) -> "ThinPlateRegressor":
        """Change the constructor's arguments."""
        if unknown := sorted(params.keys() - self.get_params().keys()):
            raise ValueError(
                f"Invalid parameter {unknown[0]!r}; the parameters are {list(self.get_params())}"
            )
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is there to import.
        from sklearn.utils import RegressorTags, Tags, TargetTags

        targets = TargetTags(required=True, multi_output=True)
        return Tags(estimator_type="regressor", target_tags=targets, regressor_tags=RegressorTags())

    def fit(self, x: Any, y: Any) -> "ThinPlateRegressor":
        """Fit to points `(n, d)` and values `(n,)`, or `(n, k)` for k outputs that share one λ."""
        self._check_parameters()
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        points, values = drop_masked(("x", numeric(x, "x"), 0), ("y", numeric(y, "y"), 0))
        points = training_points(as_constant(points, "x", _USE_CONDITION))
        values = as_constant(values, "y", _USE_CONDITION)
        if values.dim() not in (1, 2) or len(values) != len(points):
            raise ValueError(
                f"y must have shape ({len(points)},) or ({len(points)}, k), to match the length of x; "
                f"got {tuple(values.shape)}"
            )
        data = Observation(points, move(values, precise_device(points.device), torch.float64).t())
        smoothing, criteria = self._choose_smoothing(data)
        kriging = _exact_kriging(PolyharmonicKernel(2), Observation(data.x, data.y, noise=smoothing))
        unit, amplitude = Posterior(kriging), self._amplitude(kriging, smoothing)
        noise, df, score = smoothing * amplitude, None, None
        if criteria is not None:
            shares = criteria.shares(smoothing)
            residual = (shares**2 @ criteria.squares).reshape(amplitude.shape)
            df, score = (
                float(criteria.count - shares.sum()),
                (criteria.count * residual / shares.sum() ** 2)[()],
            )
            noise = residual / shares.sum() if self.noise == "gcv" else noise
        self._unit, self._dtype = unit, stated_dtype(x, y) or torch.float64
        self.smoothing_, self.amplitude_, self.noise_ = smoothing, amplitude[()], noise[()]
        self.effective_df_, self.gcv_, self.n_features_in_ = df, score, points.shape[1]
        vars(self).pop("feature_names_in_", None)
        if (names := _column_names(x)) is not None:
            self.feature_names_in_ = np.array(names, dtype=object)
        return self

    def predict(self, x: Any, return_std: bool = False) -> Any:
        """The posterior mean `(n,)` or `(n, k)`, and if asked the noise-free field's standard deviation."""
        points = self._points(x)
        mean = self._unit.mean(points).t()
        if not return_std:
            return self._like(x, mean)
        variance = self._unit.variance(points)
        amplitude = move_like(torch.as_tensor(self.amplitude_, device="cpu"), variance)
        std = (amplitude * (variance[:, None] if mean.dim() == 2 else variance)).sqrt()
        return self._like(x, mean), self._like(x, std)

    def score(self, x: Any, y: Any, sample_weight: Any = None) -> float:
        """R² of the prediction at x `(n, d)` against y `(n,)` or `(n, k)`, averaged over outputs."""
        if sample_weight is None:
            x, y = drop_masked(("x", x, 0), ("y", y, 0))
        else:
            x, y, sample_weight = drop_masked(("x", x, 0), ("y", y, 0), ("sample_weight", sample_weight, 0))
        points = self._points(x)
        predicted = self._unit.mean(points).t().detach()
        truth = move_like(as_real(numeric(y, "y"), "y"), predicted)
        if len(truth) != len(predicted) or truth.numel() != predicted.numel():
            raise ValueError(f"y must have shape {tuple(predicted.shape)}; got {tuple(truth.shape)}")
        truth, predicted = truth.reshape(len(truth), -1), predicted.reshape(len(truth), -1)
        weights = torch.ones_like(truth[:, 0])
        if sample_weight is not None:
            weights = move_like(as_real(sample_weight, "sample_weight"), truth)
        missed = weights @ (truth - predicted).square()
        total = weights @ (truth - weights @ truth / weights.sum()).square()
        return float(torch.where(total > 0, 1 - missed / total, (missed == 0).to(total)).mean())

    def posterior(self) -> Posterior:
        """The fitted model as a `Posterior`, for covariances and averages. One output only."""
        self._require_fit()
        (data,) = self._unit.observations
        if data.y.dim() > 1:
            raise ValueError("each output has its own amplitude; fit one column of y to get its posterior")
        return self._scaled(data.y, float(self.amplitude_))

    def _scaled(self, y: Tensor, amplitude: float) -> Posterior:
        """The posterior of one output at its amplitude."""
        (data,) = self._unit.observations
        amplitude = max(amplitude, 1e-100)
        kernel = gpytorch.kernels.ScaleKernel(PolyharmonicKernel(2)).to(data.y.device).double()
        kernel.outputscale = data.y.new_tensor(amplitude)
        noisy = Observation(data.x, y, noise=self.smoothing_ * amplitude)
        return Posterior(_exact_kriging(kernel.requires_grad_(False), noisy))

    def field(self, domain: Any, **options: Any) -> Any:
        """A `RandomField` of posterior paths on a domain; see `Posterior.field`."""
        return self.posterior().field(domain, **options)

    def sample_y(self, x: Any, n_samples: int = 1, random_state: int | None = 0) -> Any:
        """Posterior draws, `(n, n_samples)` or `(n, k, n_samples)`. `random_state=None` uses torch's generator."""
        points = to_precise(self._points(x))
        generator = None
        if random_state is not None:
            generator = torch.Generator(points.device).manual_seed(as_count(random_state, "random_state", 0))
        shape = (as_count(n_samples, "n_samples"),)
        (data,) = self._unit.observations
        draws = [
            self._scaled(y, float(amplitude)).field(points).sample(shape, generator=generator).values().mT
            for y, amplitude in zip(torch.atleast_2d(data.y), np.atleast_1d(self.amplitude_), strict=True)
        ]
        return self._like(x, torch.stack(draws, 1) if data.y.dim() > 1 else draws[0])

    def _check_parameters(self) -> None:
        noise = self.noise
        if isinstance(noise, Tensor):
            as_constant(noise, "noise", _USE_CONDITION)
        number = isinstance(noise, numbers.Real) and not isinstance(noise, bool)
        if not (
            0 <= float(noise) < math.inf if number else isinstance(noise, str) and noise in ("gcv", "reml")
        ):
            raise ValueError(f'noise must be "gcv", "reml" or a variance that is not negative; got {noise!r}')
        if not isinstance(self.fit_amplitude, bool | np.bool_):
            raise TypeError(f"fit_amplitude must be True or False; got {self.fit_amplitude!r}")

    def _choose_smoothing(self, data: Observation) -> tuple[float, SmoothingCriteria | None]:
        given = None if isinstance(self.noise, str) else float(self.noise)
        x, y = move_like(data.x, data.y), torch.atleast_2d(data.y)
        if (given is not None and not (given and self.fit_amplitude)) or len(x) <= x.shape[1] + 1:
            return given or 0.0, None
        whole = len(x) <= DENSE_LIMIT
        if not whole:
            warn_accuracy(
                f"the smoothing was chosen on {_SUBSET} of the {len(x)} points, since the criterion takes cubic "
                "time; all of them are fitted. Give noise as a number to set it yourself"
            )
            subset = torch.as_tensor(np.random.default_rng(0).permutation(len(x))[:_SUBSET], device=x.device)
            x, y = x[subset], y[:, subset]
        criteria = SmoothingCriteria(freeze(PolyharmonicKernel(2), dtype=x.dtype, device=x.device), x, y)
        curve = criteria.reml_given(given) if given else getattr(criteria, str(self.noise))
        return criteria.minimise(curve), criteria if whole else None

    def _amplitude(self, unit: Kriging, smoothing: float) -> np.ndarray:
        """The amplitude that a given noise implies, or else REML's at this smoothing."""
        system, fitted = unit.fit()
        (data,) = unit.observations
        if (not isinstance(self.noise, str) and self.noise > 0) or not len(system.contrasts):
            return np.full(data.y.shape[:-1], float(self.noise) / smoothing if smoothing else 1.0)
        quadratic = (fitted.kernel * (data.y - data.y.mean(-1, keepdim=True))).sum(-1).clamp_min(0)
        return (quadratic / len(system.contrasts)).detach().cpu().numpy()

    def _require_fit(self) -> None:
        if not hasattr(self, "_unit"):
            error = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", ValueError)
            raise error(f"this {type(self).__name__} is not fitted yet; call fit(x, y) first")

    def _points(self, x: Any) -> Tensor:
        self._require_fit()
        names, fitted = _column_names(x), getattr(self, "feature_names_in_", None)
        if names is not None and fitted is not None and names != list(fitted):
            raise ValueError(f"x must have the columns {list(fitted)}, in the order of fit; got {names}")
        return query_points(x, self.n_features_in_, type(self).__name__)

    def _like(self, x: Any, result: Tensor) -> Any:
        dtype = torch.promote_types(self._dtype, stated_dtype(x) or self._dtype)
        if not isinstance(x, Tensor):
            return move(result.detach(), "cpu", dtype).numpy()
        return move(result, result.device if has_float64(x.device) else x.device, dtype)


def _column_names(x: Any) -> list[str] | None:
    names = list(getattr(x, "columns", []))
    return names if names and all(isinstance(name, str) for name in names) else None


def _exact_kriging(kernel: gpytorch.kernels.Kernel, data: Observation) -> Kriging:
    """A spline is one function, and its amplitude is not yet known: an error in standard deviations says nothing."""
    kriging = Kriging(kernel, [data])
    kriging.solver = kriging.solver.exact()
    return kriging
