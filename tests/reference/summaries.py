"""Models whose whole mgcv summary is stored: real analyses, and a seeded spread of formulas.

Both sides get the same spline space. To make ``summaries.json`` again, with R and mgcv, run
``python -m tests.reference.summaries FOLDER``, where the folder holds the public data files.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxgam as jg
from experiments import real

HERE = Path(__file__).parent
GENERATED, ROWS = 120, 400
# jaxgam's family, and R's
FAMILIES = {
    "gaussian": ("gaussian", "gaussian()"),
    "binomial": ("binomial", "binomial()"),
    "poisson": ("poisson", "poisson()"),
    "quasipoisson": ("quasipoisson", "quasipoisson()"),
    "gamma": (jg.families.Gamma(link="log"), "Gamma(log)"),
    "negative_binomial": ("negative_binomial", "nb()"),
}
PARAMETRIC = ["g + x", "x + g", "g + h + x", "g * x", "g * h + x", "x + h + g + x:h"]
SMOOTH = [
    "s(z, k=8)",
    "s(z, k=8) + s(u, k=6)",
    "s(z, k=8, by=v) + s(u, k=6)",
    "s(z, k=8) + re(id)",
    "s(t, k=6, by=g)",
]


class Case(NamedTuple):
    data: pd.DataFrame  # with the weights as `w`
    formula: str
    family: str


def generated(seed):
    """The factors are correlated with each other and with x, and x with z."""
    rng = np.random.default_rng(seed)
    family = list(FAMILIES)[seed % len(FAMILIES)]
    parametric, smooth = rng.choice(PARAMETRIC), SMOOTH[seed // len(FAMILIES) % len(SMOOTH)]
    g, unit, (z, u) = np.arange(ROWS) % 3, rng.integers(15, size=ROWS), rng.random((2, ROWS))
    h = 1 * (rng.random(ROWS) < 0.3 + 0.2 * g)
    x = 0.4 * g + 0.5 * z + 0.4 * rng.standard_normal(ROWS)
    # Every level has every value of t, so that its knots are the same on both sides.
    v, t = rng.uniform(0.5, 1.5, ROWS), np.arange(ROWS) // 3 % 19 / 18
    eta = rng.normal(0, 0.15, 3)[g] + rng.normal(0, 0.15) * h + rng.normal(0, 0.2) * x
    eta += np.sin(5 * t + g) if "by=g" in smooth else np.sin(5 * z) * (v if "by=v" in smooth else 1)
    eta += 2 * (u - 0.5) ** 2 * ("s(u" in smooth) + rng.normal(0, 0.4, 15)[unit] * ("re(" in smooth)
    has_offset, has_weights = rng.random(2) < 0.4
    offset = rng.normal(0, 0.3, ROWS) * has_offset
    weights = rng.integers(1, 4, ROWS) if has_weights else np.ones(ROWS, int)
    columns = {"x": x, "z": z, "u": u, "v": v, "t": t, "o": offset, "w": weights}
    factors = {"g": g, "h": h, "id": unit}
    data = pd.DataFrame(columns | {k: [f"l{one:02}" for one in f] for k, f in factors.items()})
    data["y"] = _response(rng, family, eta + offset, weights)
    return Case(data, f"y ~ {parametric} + {smooth}" + " + offset(o)" * int(has_offset), family)


def _response(rng, family, eta, weights):
    if family == "gaussian":
        return rng.normal(eta, weights**-0.5)
    if family == "binomial":
        return rng.binomial(weights, expit(eta)) / weights
    if family == "gamma":
        return rng.gamma(3 * weights, np.exp(eta) / (3 * weights))
    return rng.poisson(2 * np.exp(eta) * (1 if family == "poisson" else rng.gamma(3, 1 / 3, ROWS)))


def analysis(name, folder=None):
    """One of `experiments.real`, with 10 knots for each curve and no surface."""
    one = real.ANALYSES[name]
    formula = re.sub(r"s\((\w+), (\w+)\)", r"s(\1) + s(\2)", one.formula)
    formula = re.sub(r"\bs\(([\w.]+|log\(\w+\))\)", r"s(\1, k=10)", formula)
    return Case(real.load(one, folder).assign(w=1), formula, one.family)


def fit(case):
    return jg.gam(case.formula, case.data, family=FAMILIES[case.family][0], weights="w")


def answers():
    return json.loads((HERE / "summaries.json").read_text())


if __name__ == "__main__":
    cases = {name: analysis(name, Path(sys.argv[1])) for name in real.ANALYSES}
    cases |= {str(seed): generated(seed) for seed in range(GENERATED)}
    with tempfile.TemporaryDirectory() as folder:
        for name, case in cases.items():
            case.data.to_csv(f"{folder}/{name}.csv", index=False)
        models = {name: [case.formula, FAMILIES[case.family][1]] for name, case in cases.items()}
        arguments = folder, json.dumps(models), HERE / "summaries.json"
        subprocess.run(["Rscript", HERE / "summaries.R", *arguments], check=True)
