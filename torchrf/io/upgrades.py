"""What has become of the classes of version 1, where it is more than a new name for a class or an attribute.

An upgrade gets the fields of one object, named as in `version_1.txt`, with their values already built. It changes
them in place, and returns None to keep the class, the registered name of another class, or a finished object.
It serves files, state dicts and pickles alike. For example:

    @upgrade("covariance/selected")
    def _selected(fields: Fields) -> str:
        fields["matrix"] = selection_matrix(fields.pop("dims"))
        return "covariance/mapped"
"""

from collections.abc import Callable
from typing import Any

from torchrf.io.schema import find_schema

Fields = dict[str, Any]
Upgrade = Callable[[Fields], Any]

UPGRADES: dict[str, Upgrade] = {}


def upgrade(*names: str) -> Callable[[Upgrade], Upgrade]:
    """Register the upgrade of the classes that `version_1.txt` gives these names. Subclasses need listing."""

    def register(function: Upgrade) -> Upgrade:
        for name in names:
            if UPGRADES.setdefault(name, function) is not function:
                raise ValueError(f"{name} has an upgrade already")
        return function

    return register


def make(name: str, fields: Fields) -> Any:
    """An object of a registered class that is no module, from its fields. No constructor runs."""
    schema = find_schema(name)
    if schema is None:
        raise ValueError(f"no class is registered as {name}")
    kind: Any = schema.kind
    if issubclass(kind, tuple):
        return kind(**schema.attributes(fields))
    item = object.__new__(kind)
    vars(item).update(schema.attributes(fields))
    return item


class _Part:
    """The fields of an object whose class is gone, on their way to the upgrade of the object that holds it."""

    def __init__(self, fields: Fields) -> None:
        self.fields = fields


upgrade("conditioning/selection", "matrix/tiled", "matrix/circulant")(_Part)


@upgrade("conditioning/observations", "operator/point_functionals")
def _functional_list(fields: Fields) -> Any:
    parts = fields["parts"] if "parts" in fields else fields["groups"]
    return make("operator/functional_list", {"parts": parts, "order": fields.get("ungroup")})


@upgrade("conditioning/partition")
def _partition(fields: Fields) -> None:
    for name in ("anchors", "free"):
        selection = fields[name].fields
        fields[name], fields[f"{name}_by_part"] = selection["flat"], selection["parts"]


@upgrade("covariance/posterior")
def _posterior_covariance(fields: Fields) -> None:
    del fields["caches_solves"]


@upgrade("basis/posterior_translates")
def _posterior_translates(fields: Fields) -> None:
    del fields["centers"], fields["grouping"]


@upgrade("basis/krylov", "basis/krylov_converged", "basis/krylov_fixed_steps")
def _krylov_basis(fields: Fields) -> None:
    del fields["sites"], fields["on_grid"], fields["product"], fields["to_others"]
    fields["jitter"] = fields["jitter"][..., 0]


@upgrade("krylov/inducing_points")
def _inducing_points(fields: Fields) -> None:
    # One stencil held every partial derivative, with a weight of 1 on the points of its kind.
    sites, all_kinds, size = fields.pop("sites"), fields.pop("kinds"), fields.pop("size")
    for name, span in (("kept", slice(size)), ("dropped", slice(size, None))):
        points, kinds, parts = sites.points[span], all_kinds[span], []
        for kind, index in enumerate(sites.stencils[0].weights):
            stencils = [make("operator/stencil", {"offsets": None, "weights": {index: 1.0}})]
            part = {"points": points[kinds == kind], "stencils": stencils, "order": sum(index)}
            parts.append(make("operator/functionals", part | {"is_values": kind == 0}))
        order = kinds.argsort(stable=True).argsort() if len(parts) > 1 else None
        fields[name] = make("operator/functional_list", {"parts": parts, "order": order})


@upgrade("field/prior", "field/posterior")
def _random_field(fields: Fields) -> None:
    cache = {name: fields.pop(name) for name in ("plan", "warned_outside_ranges")}
    target = {name: fields.pop(name) for name in ("anchors", "reach")}
    if "kriging" in fields:
        target = {name: fields.pop(name) for name in ("kriging", "planned_for")}
    fields["target"] = make("field/posterior_target" if "kriging" in target else "field/prior_target", target)
    fields["plans"] = make("field/plan_cache", cache)


def _user_function(function: Any, name: str, state: Any, batched: Any = None) -> Any:
    fields = {"function": function, "name": name, "state": state, "batched": batched or {}, "narrow": False}
    return make("functions/user", fields)


@upgrade("conditioning/user_function")
def _trend_function(fields: Fields) -> str:
    fields["batched"] = {}
    return "functions/user"


@upgrade("field/mean")
def _mean(fields: Fields) -> None:
    function, state = fields["function"], fields.pop("state")
    fields["constant"] = state["constant"] if function is None else None
    fields["function"] = None if function is None else _user_function(function, "mean", state)


@upgrade("covariance/features", "covariance/lag_function")
def _features(fields: Fields) -> None:
    name, batched = "smoother" if "reach" in fields else "basis", fields.pop("batched", None)
    fields["function"] = _user_function(fields.pop("basis"), name, fields.pop("state"), batched)


@upgrade("covariance/opaque")
def _opaque(fields: Fields) -> None:
    fields["function"] = _user_function(
        fields.pop("kernel"), "kernel", fields.pop("state"), fields.pop("replaced")
    )


@upgrade("basis/anchored")
def _anchored_basis(fields: Fields) -> None:
    kriging = {name: fields.pop(name) for name in ("base", "anchors", "centre", "radius", "powers")}
    fields["kriging"] = make("covariance/anchor_kriging", kriging)


@upgrade("pyro/plated_path")
def _plated_path(fields: Fields) -> None:
    # How paths lie among plates belongs to one run of a model.
    fields.pop("free", None)


@upgrade("expansion/fft")
def _fft(fields: Fields) -> None:
    fields.update(overlap=1, fixed_basis=True, by_summands=True)


@upgrade("spectrum/gaussian_mixture", "spectrum/periodic_mixture", "spectrum/long_range")
def _aligned_mixture(fields: Fields) -> str:
    fields.pop("size", None)
    fields.update(blur=fields.pop("smoothing_length", None), even=True, table=fields.get("table"))
    fields["num_coefficients"] = sum(part.size for part in fields["modes"])
    return "spectrum/gaussian_mixture"


@upgrade("spectrum/anisotropic_mixture")
def _rotated_mixture(fields: Fields) -> str:
    fields.pop("reach", None)
    split = {"lattice": fields["lattice"], "modes": fields["modes"], "threshold": fields.pop("threshold")}
    fields.update(split=make("spectrum/rotated_split", split), blur=None, even=False, table=None)
    return "spectrum/gaussian_mixture"


@upgrade("covariance/gaussian_mixture")
def _diagonal_precisions(fields: Fields) -> None:
    fields["precisions"] = fields["precisions"].unsqueeze(-2)


@upgrade("field/planned", "spectrum/gaussian_weights", "covariance/factor", "covariance/term")
def _working_value(fields: Fields) -> None:
    raise ValueError("the file holds an intermediate result of a computation, which no saved object has")


@upgrade("basis/harmonic")
def _harmonic_basis(fields: Fields) -> str:
    return "basis/tensor_product"


@upgrade("basis/kronecker")
def _kronecker_basis(fields: Fields) -> str:
    scale, sizes = fields.pop("scale"), fields.pop("sizes")
    axes = [make("lattice/axis_basis", {"basis": basis, "size": basis.size}) for basis in fields["axes"]]
    amplitudes = scale[(..., *[None] * len(sizes))].expand(*scale.shape, *sizes)
    fields.update(axes=axes, amplitudes=amplitudes, places=None)
    return "basis/tensor_product"
