"""A check on the sites that follow a random function: none may hold one of its plates on two axes.

Values of shape `(particles, 1, n)` suit a site with an event of n points, but not one in a plate over them. There
Pyro broadcasts them to `(particles, particles, n)`, ignores the first axis in its own check, and so counts each
datum once for every particle. Which of the two is meant shows only at the site, so that is where we look.
"""

from typing import Any

from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import site_is_subsample
from pyro.util import ignore_jit_warnings

from torchrf.pyro._plates import VECTORIZING, Placement


def guard_sites(placement: Placement) -> None:
    """Check the later sites against this placement, for as long as the open traces record them."""
    if not placement.plates:
        return
    for position, handler in enumerate(_PYRO_STACK):
        if isinstance(handler, TraceMessenger):
            handler = _PYRO_STACK[position] = _Guard(handler)
        if isinstance(handler, _Guard):
            handler.placements.append(placement)


class _Guard(Messenger):
    """Takes a trace's place on Pyro's stack. It equals the trace, so it leaves the stack when that exits."""

    def __init__(self, trace: TraceMessenger) -> None:
        self.trace = trace
        self.placements: list[Placement] = []

    def __eq__(self, other: object) -> bool:
        return other is self or other is self.trace

    def __hash__(self) -> int:
        return hash(self.trace)

    def _reset(self) -> None:
        self.trace._reset()

    def _process_message(self, msg: Any) -> None:
        self.trace._process_message(msg)

    def _postprocess_message(self, msg: Any) -> None:
        self.trace._postprocess_message(msg)
        # A continuation runs after every handler, and so after enumeration has named its axes.
        if msg["type"] == "sample" and msg["continuation"] is None:
            msg["continuation"] = self._check

    def _check(self, site: Any) -> None:
        ignored = site["infer"].get("_deterministic") or (site["is_observed"] and site["mask"] is False)
        if ignored or site_is_subsample(site) or not hasattr(site["fn"], "batch_shape"):
            return
        with ignore_jit_warnings():
            for placement in self.placements:
                _require_aligned(site, placement)


def _require_aligned(site: Any, placement: Placement) -> None:
    frames = {frame.dim: frame for frame in site["cond_indep_stack"] if frame.dim is not None}
    fn, enumerated = site["fn"], site["infer"].get("_dim_to_id", {})
    observed = getattr(site["value"], "shape", ())
    shapes = fn.batch_shape, observed[: max(len(observed) - len(fn.event_shape), 0)]
    unplated = {
        (axis, int(n)) for shape in shapes for axis, n in enumerate(shape, -len(shape)) if axis not in frames
    }
    over_points = [frame for axis, frame in frames.items() if axis >= -placement.free]
    for dim, plate in frames.items():
        size = int(plate.size)
        if plate.name not in placement.plates:
            continue
        twins = [axis for axis, n in unplated if n == size and (axis < dim or plate.name in VECTORIZING)]
        if stray := [axis for axis in twins if axis not in enumerated]:
            raise ValueError(
                f"site {site['name']!r} has the {size} members of plate {plate.name!r} on axis {stray[0]} as well "
                f"as on the plate's axis {dim}, so its data would count once for each. Call {placement.name!r} inside "
                "the data's plate, at just that plate's points: f(x[index]), not f.values()[..., index]. Or use "
                ".to_event(...) in place of that plate, with scalar sites unsqueezed to match, or do not vectorise"
            )
        like_enumeration = twins and over_points and placement.kept_free_axes
        like_event = any(int(frame.size) == size for frame in over_points) and any(
            int(n) in placement.points_on_free_axes for n in fn.event_shape[:1]
        )
        if like_enumeration or like_event:
            raise ValueError(
                f"site {site['name']!r} has another axis as long as plate {plate.name!r} ({size}), and the values "
                f"of {placement.name!r} may have put that plate's members on it. Call the path inside a plate over "
                "its points, or change the number of particles or draws"
            )
