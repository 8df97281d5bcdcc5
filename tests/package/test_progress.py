"""Long work shows its progress wherever someone is watching."""

import io
import sys
import threading
from types import SimpleNamespace

import pytest

from statsmodels_ortho import _progress


class Screen(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.written = lambda: terminal, threading.Event()

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.0)
    monkeypatch.setattr(_progress, "_TICK", 0.01)


@pytest.mark.parametrize("place", ["terminal", "notebook", "pipe"])
def test_teams_show_progress(teams, monkeypatch, place):
    monkeypatch.setattr(sys, "stderr", screen := Screen(place == "terminal"))
    if place == "notebook":  # one without widgets
        shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
        monkeypatch.setitem(sys.modules, "IPython", shell)
        monkeypatch.setattr(_progress, "find_spec", lambda name: None)
    teams.average(lambda effects: effects[0] * effects[1])
    assert ("Teams, q=" in screen.getvalue()) == (place != "pipe")


def test_a_step_that_reports_nothing_shows_a_clock(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen(True))
    with _progress.showing_progress():
        assert screen.written.wait(30)
    assert "Working [00:" in screen.getvalue()
