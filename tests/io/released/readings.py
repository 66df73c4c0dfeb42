"""What is asked of each kind of object, through the public interface alone."""

import itertools

import gpytorch
import torch

import torchrf as rf


def questions(item, inputs):
    """Functions without arguments, by name. Those that the release could answer have a stored value."""
    for kind, ask in _KINDS:
        if isinstance(item, kind):
            return ask(item, inputs)
    raise TypeError(f"nothing to ask of a {type(item).__name__}")


def shorten(field):
    """Change the kernel as training might, so far that most plans have to be made anew."""
    holders = [module for module in field.kernel.modules() if hasattr(module, "raw_lengthscale")]
    with torch.no_grad():
        for module in holders:
            module.lengthscale = 0.65 * module.lengthscale
        for parameter in [] if holders else list(field.kernel.parameters())[:1]:
            parameter.sub_(0.05)


def _average(x):
    return rf.Average(x.new_tensor([[0.0], [0.01]]).expand(2, x.shape[1]), x.new_tensor([0.3, 0.7]))


def _path(f, inputs):
    x = inputs["x"]
    return {
        "coefficients": lambda: f.coefficients,
        "values": f.values,
        "inside": lambda: f(x),
        "outside": lambda: f(inputs["outside"]),
        "gradient": lambda: f(x, rf.Gradient()),
        "average": lambda: f(x, _average(x)),
        "second path": lambda: f[1](x),
    }


def _field(field, inputs):
    x, z = inputs["x"], inputs["z"]
    f = field.path(z)

    def report():
        found = field.report
        return [found.method, found.num_coefficients, found.is_bound, found.tol]

    exposed = ("centers", "history", "eigenvalues", "shape", "cell")
    return {
        **{
            name: ask for name, ask in _path(f, inputs).items() if name not in ("coefficients", "second path")
        },
        "params": lambda: field.path(z, params=inputs["params"])(x),
        "covariance": lambda: field.covariance(x),
        "report": report,
        "error": lambda: torch.tensor(1 + field.report.error, dtype=field.domain.dtype),
        "moments": lambda: 1 + torch.stack([field.skewness(x), field.excess_kurtosis(x)]),
        "item": lambda: rf.FieldDataset(field, 3, seed=5)[2],
        **{name: lambda name=name: torch.as_tensor(getattr(field.expansion, name)) for name in exposed},
    }


def _posterior(post, inputs):
    x = inputs["x"]
    return {
        "mean": lambda: post.mean(x),
        "gradient": lambda: post.mean(x, rf.Gradient()),
        "variance": lambda: post.variance(x),
        "covariance": lambda: post.covariance(x, x, op2=_average(x)),
        "likelihood": post.log_likelihood,
        "observations": lambda: [[data.x, data.y, data.noise] for data in post.observations],
        "solver": lambda: post.report.solver,
    }


def _regressor(model, inputs):
    fitted = ("smoothing_", "amplitude_", "noise_", "effective_df_", "gcv_")
    return {
        "prediction": lambda: list(model.predict(inputs["x"], return_std=True)),
        "posterior": lambda: model.posterior().mean(inputs["x"]),
        "params": model.get_params,
        **{name: lambda name=name: torch.as_tensor(getattr(model, name)) for name in fitted},
    }


def _solution(u, inputs):
    x = inputs["x"]
    return {
        "mean": lambda: u.mean(x),
        "gradient": lambda: u.mean(x, rf.Gradient()),
        "variance": lambda: u.variance(x),
        "covariance": lambda: u.covariance(x, x),
        "power": lambda: u.power(x),
        "report": lambda: [u.report.rows, u.report.num_samples, u.report.damped_modes],
    }


def _kernel(kernel, inputs):
    x = inputs["x"]

    def priors():
        return [prior.log_prob(read(module)) for _, module, prior, read, _ in kernel.named_priors()]

    return {
        "matrix": lambda: kernel(x).to_dense(),
        "state": lambda: dict(kernel.state_dict()),
        "priors": priors,
    }


def _operator(op, inputs):
    def applied():
        wave = rf.RandomField.from_basis(lambda x: (x[:, :1] + 2 * x[:, 1:]).sin(), rf.Box([-1, -1], [2, 2]))
        return wave.path(torch.ones(1))(inputs["x"], op)

    return {"applied": applied}


def _record(record, inputs):
    return {name: lambda name=name: getattr(record, name) for name in inputs["attributes"]}


_KINDS = [
    (rf.Path, _path),
    (rf.RandomField, _field),
    (rf.Posterior, _posterior),
    (rf.ThinPlateRegressor, _regressor),
    (rf.spde.Solution | rf.spde.Evolution, _solution),
    (
        rf.FieldDataset,
        lambda data, _: {"items": lambda: [data[0], data[len(data) - 1]], "size": data.__len__},
    ),
    (rf.FieldStream, lambda items, _: {"items": lambda: list(itertools.islice(items, 2))}),
    (gpytorch.kernels.Kernel, _kernel),
    (rf.Operator, _operator),
    (torch.nn.Sequential, lambda model, inputs: {"output": lambda: output(model, inputs["z"])}),
    (object, _record),
]


def output(model, z):
    """What a model of a field and a layer makes of coefficients."""
    return model[1](model[0].path(z).values())
