"""How often a sound model draws a warning about its knots or its residuals, and how often AIC
prefers a random effect that does nothing.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxgam as jg

# The family, and the response for a curve f.
RESPONSES: dict[str, tuple[Any, Callable[[np.random.Generator, np.ndarray], np.ndarray]]] = {
    "normal": ("gaussian", lambda rng, f: rng.normal(f, 0.3)),
    "growing spread": ("gaussian", lambda rng, f: rng.normal(f, np.exp(f))),
    "t(3)": ("student_t", lambda rng, f: f + rng.standard_t(3, len(f))),
    "skewed": (jg.families.Gamma(link="log"), lambda rng, f: rng.gamma(0.5, 2 * np.exp(f))),
    "rare binary": ("binomial", lambda rng, f: 1.0 * (rng.logistic(f - 3.5) > 0)),
    "rare counts": ("poisson", lambda rng, f: rng.poisson(0.05 * np.exp(f))),
    "rare, overdispersed": (
        "negative_binomial",
        lambda rng, f: rng.poisson(rng.gamma(0.5, 0.2 * np.exp(f))),
    ),
    "rare claims": ("tweedie", lambda rng, f: rng.gamma(2.0 * rng.poisson(0.05 * np.exp(f)))),
    "95th centile": (jg.families.Quantile(0.95), lambda rng, f: rng.normal(f, 0.5)),
}


def warns(name: str, formula: str, rows: int, seed: int) -> bool:
    family, respond = RESPONSES[name]
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jg.FitWarning)
        jg.gam(formula, {"x": x, "y": respond(rng, np.sin(5 * x))}, family=family)
    return any(word in str(one.message) for one in caught for word in ("limits", "dependent"))


def prefers_useless_effect(seed: int) -> bool:
    rng = np.random.default_rng(seed)
    x, group = rng.random(400), rng.integers(40, size=400)
    data = {"x": x, "g": group, "y": rng.normal(np.sin(5 * x))}
    return jg.gam("y ~ s(x) + re(g)", data).aic < jg.gam("y ~ s(x)", data).aic - 1e-3


def main(runs: int) -> None:
    settings = [
        (formula, rows) for formula in ("y ~ s(x)", "y ~ s(x, k=20)") for rows in (500, 2000)
    ]
    print("| response |", " | ".join(f"{formula}, {rows} rows" for formula, rows in settings), "|")
    for name in RESPONSES:
        rates = [np.mean([warns(name, *one, seed) for seed in range(runs)]) for one in settings]
        print(f"| {name} |", " | ".join(f"{rate:.1%}" for rate in rates), "|", flush=True)
    rate = np.mean([prefers_useless_effect(seed) for seed in range(runs)])
    print(f"AIC prefers a useless random effect in {rate:.1%} of {runs} data sets.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    main(parser.parse_args().runs)
