"""The line that a slow fit shows."""

import io
import sys
import threading

import numpy as np
import pytest

import jaxgam as jg
from jaxgam.estimation import knots
from jaxgam.runtime import progress

DATA = dict(zip("xy", np.random.default_rng(0).random((2, 100)), strict=True))


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.saw_the_knots = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "jaxgam: checking the knots" in text:
            self.saw_the_knots.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(progress, "TICK", 0.01)


def test_a_terminal_is_told_the_step_and_then_cleared_even_after_an_interrupt(monkeypatch):
    terminal = Terminal()

    def slow_review(*arguments):
        assert terminal.saw_the_knots.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(knots, "review", slow_review)
    with pytest.raises(KeyboardInterrupt):
        jg.gam("y ~ s(x)", DATA)
    assert terminal.getvalue().rstrip("\r").rpartition("\r")[2].isspace()


def test_a_log_gets_nothing(capsys):
    jg.gam("y ~ s(x)", DATA).summary()
    assert capsys.readouterr().err == ""


def test_a_quick_fit_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 3600)
    monkeypatch.setattr(sys, "stderr", Terminal())
    jg.gam("y ~ s(x)", DATA).summary()
    assert sys.stderr.getvalue() == ""
