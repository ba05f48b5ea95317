"""A small table of pupils in rooms in schools, and a way to read formulas on it without fitting."""

import numpy as np
import pandas as pd

from jaxgam.families.names import as_family
from jaxgam.formula.frames import Frame
from jaxgam.formula.reading import read_study

_rng, _row = np.random.default_rng(0), np.arange(200)
SCHOOLS = pd.DataFrame(
    {
        "school": 1 + _row // 10,
        "room": 1 + _row // 5 % 2,
        "visit": _row % 10,
        "x": _rng.random(200),
        "z": _rng.random(200),
        "died": _rng.integers(0, 2, 200),
        "male": _rng.integers(0, 2, 200),
        "y": _rng.exponential(size=200),
    }
)
SCHOOLS["name"] = "school " + SCHOOLS.school.astype(str)
SCHOOLS["shift"] = np.where(SCHOOLS.room == 1, "am", "pm")


def read(formula, data=SCHOOLS, family="gaussian", context=None, **options):
    return read_study(formula, Frame(data), as_family(family), context or {}, **options)


def labels(terms):
    """Those of the terms of ``y ~ terms``, after the intercept."""
    return [term.label for term in read(f"y ~ {terms}").model.terms[1:]]
