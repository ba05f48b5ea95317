"""Runs one Python contender, in a process of its own.

The argument is a job in JSON. Data set i is in ``x<i>.bin``, ``y<i>.bin`` and perhaps
``new<i>.bin``; the estimate goes to ``estimate<i>.bin``, and the times are printed. Each
task does its untimed set-up and returns the call to time. That call returns a function
that gives the estimate, so that scoring is not timed either. Our call goes on to the answer that
a user wants: a summary, bands or a table. The Python peers stop at the fit.
"""

import importlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.simulate import smooths

Estimate = Callable[[], np.ndarray]
Job = dict[str, Any]
MISSING = 3  # the exit status for a peer that is not installed


def run_jaxgam(job: Job, x: np.ndarray, y: np.ndarray, new: Any) -> Callable[[], Estimate]:
    import pandas as pd

    import jaxgam as jg

    def frame(columns: np.ndarray) -> Any:
        return pd.DataFrame({f"x{j}": column for j, column in enumerate(columns)})

    task, data, terms = job["task"], frame(x), len(x)
    data["y"] = y if y.ndim == 1 else y[0]
    fresh = None if new is None else frame(new)
    formula: Any = smooths(terms)
    family: Any = "binomial"
    if task == "fixed":
        formula = smooths(terms, f", df={job['df']}")
    elif task == "cox":
        data["event"] = y[1]
        formula, family = "Surv(y, event)" + formula[1:], "cox"
    elif task == "loess":
        formula = formula.replace("s(", "lo(")
    elif task == "gaussian_location_scale":
        formula, family = [formula, "~ s(x0)"], task
    elif task in ("ordinal", "multinomial"):
        family = task
    base = jg.gam(formula, data, family=family) if task == "predict" else None

    def call() -> Estimate:
        if task == "bootstrap":
            fit = jg.gam(formula, data, family=family)
            boot = fit.bootstrap(1000, seed=0)
            for term in fit.terms:
                boot.effect(term, simultaneous=True)
            return lambda: boot.predict(data, type="link").mean(axis=-1)
        if task == "predict":
            eta = base.predict(fresh, type="link")
            return lambda: eta
        if task == "many":
            curve = "~ s(x0)" if job["default_k"] else "~ s(x0, k=10)"
            many = jg.gam_many(curve, data, responses=y.T, family="negative_binomial")
            many.table()
            return lambda: many.predict(data, type="link").T
        if task == "groups":
            many = jg.gam_many("y ~ s(x0)", data, by="x1")
            many.table()
            predicted = many.predict_by_group(data)
            return lambda: predicted
        if task == "spline":
            fitted = np.asarray(jg.core.smooth_spline(x[0], y).fitted)
            return lambda: fitted
        fit = jg.gam(formula, data, family=family)
        str(fit.summary())
        if fresh is not None:
            return lambda: fit.predict(fresh, type="link")
        return lambda: fit.eta.reshape(len(data), -1)[:, 0]

    return call


def run_gamrs(job: Job, x: np.ndarray, y: np.ndarray, new: Any) -> Callable[[], Estimate]:
    import gamrs

    rows = np.ascontiguousarray(x.T)

    def fit(response: np.ndarray, k: int, **options: str) -> Any:
        terms = [gamrs.CrTerm(j, k=k) for j in range(len(x))]
        return gamrs.Gam(terms=terms, **options).fit(rows, response)

    def call() -> Estimate:
        if job["task"] == "many":
            fits = [fit(response, 10, family="nb") for response in y]
        else:
            fits = [fit(y, 20, family="binomial", method="fREML")]
        return lambda: np.stack([one.predict(rows, scale="link") for one in fits])

    return call


def run_pygam(job: Job, x: np.ndarray, y: np.ndarray, new: Any) -> Callable[[], Estimate]:
    from pygam import LogisticGAM
    from scipy.special import logit

    def call() -> Estimate:
        model = LogisticGAM(n_splines=20)
        # The grid search is eleven fits: too slow to be pyGAM's best on many rows.
        fit = model.gridsearch(x.T, y, progress=False) if y.size < 10_000 else model.fit(x.T, y)
        return lambda: logit(fit.predict_mu(x.T))

    return call


def run_scipy(job: Job, x: np.ndarray, y: np.ndarray, new: Any) -> Callable[[], Estimate]:
    from scipy.interpolate import make_smoothing_spline

    def call() -> Estimate:
        order = np.argsort(x[0])
        spline = make_smoothing_spline(x[0][order], y[order])
        return lambda: spline(x[0])

    return call


RUNNERS = {"jaxgam": run_jaxgam, "gamrs": run_gamrs, "pygam": run_pygam, "scipy": run_scipy}


def main(job: Job) -> None:
    try:
        importlib.import_module(job["contender"])
    except ImportError:
        sys.exit(MISSING)
    warnings.simplefilter("ignore")
    folder, seconds = Path(job["folder"]), []
    for index in range(job["runs"]):
        data = {
            name: np.fromfile(folder / f"{name}{index}.bin").reshape(shape)
            for name, shape in job["shapes"][index].items()
        }
        call = RUNNERS[job["contender"]](job, data["x"], data["y"], data.get("new"))
        start = time.perf_counter()
        estimate = call()
        seconds.append(time.perf_counter() - start)
        np.asarray(estimate(), float).tofile(folder / f"estimate{index}.bin")
        del call, estimate, data
        if sum(seconds) > job["patience"]:
            break
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
