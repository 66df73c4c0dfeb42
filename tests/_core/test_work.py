import io
import sys

import pytest

from torchrf._core import work


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_an_inner_allowance_is_held_to_the_outer_one():
    with work.allowance(1.0) as outer:
        with work.allowance(5.0) as inner:
            work.spend(0.75, "a step")
            with pytest.raises(work.OverrunError, match="another step"):
                work.spend(0.5, "another step")
        assert (outer.spent, inner.spent, work.remaining()) == (0.75, 0.75, 0.25)
    work.spend(1e9, "work outside any allowance")


@pytest.mark.parametrize(
    ("stream", "quiet", "always", "shown"),
    [
        (Terminal, 0, False, True),
        (Terminal, 60, False, False),
        (io.StringIO, 0, False, False),
        (io.StringIO, 60, True, True),
    ],
)
def test_a_bar_shows_on_a_terminal_after_a_while_or_when_asked_for(stream, quiet, always, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(work, "QUIET_SECONDS", quiet)
    with work.progress("Planning", always):
        work.spend(0.0, "a step")
    assert ("Planning" in sys.stderr.getvalue()) == shown
