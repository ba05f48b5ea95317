"""Running one case: it is refused clearly, or it holds the invariants."""

import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxgam as jg
from experiments.pairs.cases import BOOTSTRAPS, FAMILIES, Case, covariates, with_response
from jaxgam.runtime import sizes

REPLICATES = 80
ERROR_RATIOS = 0.6, 1.6  # between which the bootstrap's standard error must be, over the model's
# For these, fit.deviance is −2 × a log-likelihood, or is damped, and no sum of squared residuals.
UNSATURATED = ("cox", "conditional_logistic", "gaussian_location_scale", "zero_inflated_poisson")
UNSATURATED += ("own", "robust")
BACKFITTED = ("shape", "exact spline", "loess", "nonlinear")

Misses = Iterator[str]


class Outcome(NamedTuple):
    verdict: str  # "held", "refused", "warned", "silent miss" or "raw error"
    detail: str = ""

    @property
    def is_fault(self) -> bool:
        return self.verdict in ("silent miss", "raw error")


def run(case: Case, seed: int = 0) -> Outcome:
    """A miss counts as ``warned`` if the library said that the fit is doubtful."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jg.FitWarning)
        warnings.simplefilter("error", RuntimeWarning)
        try:
            misses = list(_misses(case, seed))
        except Exception as error:
            return _of_error(case, error)
    doubts = [str(warning.message) for warning in caught if warning.category is jg.FitWarning]
    if not misses:
        return Outcome("held", "; ".join(doubts[:1]))
    return Outcome("warned" if doubts else "silent miss", "; ".join(misses + doubts[:1]))


def _of_error(case: Case, error: Exception) -> Outcome:
    """Only what the manual says is not offered may be refused, and by the library's own words."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    is_ours = Path(jg.__file__).parent in Path(last.filename).parents
    if case.refused_pairs and is_ours and (last.line or "").startswith("raise ValueError"):
        return Outcome("refused", str(error))
    return Outcome("raw error", f"{error!r} at {Path(last.filename).name}:{last.lineno}")


def _fit(case: Case, table: pd.DataFrame, **options: Any) -> jg.Fit:
    return jg.gam(case.formula, table, family=FAMILIES[case.family], weights="w", **options)


def _misses(case: Case, seed: int) -> Misses:
    table = with_response(case, covariates(case, seed), seed)
    if case.entry in ("responses", "groups"):
        fit = yield from _batch(case, table, seed)
    else:
        fit = _fit(case, table)
    if case.entry in BOOTSTRAPS:
        yield from _bootstrap(case, fit, seed)
    elif case.entry.startswith("saved"):
        yield from _saved(case, fit, table)
    elif case.entry == "float32":
        single = _fit(case, table, dtype="float32")
        yield from _same_fit(fit, table, lambda read: read(single), "float32")
    yield from _diagnostics(case, fit)
    if case.refused_pairs:
        yield "it was not refused"


def _close(name: str, values: Any, expected: Any, slack: Any) -> Misses:
    values, expected = np.asarray(values, float), np.asarray(expected, float)
    agree = (np.abs(values - expected) <= slack) | (np.isnan(values) & np.isnan(expected))
    if not np.all(agree):
        worst = np.argmin(np.ravel(agree))
        pair = (np.broadcast_to(one, np.shape(agree)).ravel()[worst] for one in (values, expected))
        yield "{} is {:.6g}, not {:.6g}".format(name, *pair)


def _diagnostics(case: Case, fit: jg.Fit) -> Misses:
    if not fit.converged:
        yield f"the fit ended as {fit.status!s}"
    table = fit.summary().terms
    has_constants = case.family not in ("cox", "conditional_logistic", "ordinal")
    edf = table["edf"].sum() + has_constants * np.size(fit.eta[0])
    yield from _close("the sum of the leverages", fit.leverage.sum(), edf, 0.002 * edf)
    if case.family not in UNSATURATED:
        squares = np.sum(fit.residuals("deviance") ** 2)
        yield from _close("the squared residuals", squares, fit.deviance, 1e-6 * fit.deviance)
    finite = [fit.residuals("deviance"), fit.residuals("working"), fit.cooks_distance]
    if not all(np.isfinite(values).all() for values in finite):
        yield "a residual or a Cook's distance is not finite"
    for label, p_value in fit.p_values.items():
        yield from _close(f"the test of {label}", fit.test(label).p_value, p_value, 1e-9)
    if not 0 <= fit.test(list(fit.p_values)).p_value <= 1:
        yield "the joint test has no p-value"


def _same_fit(fit: jg.Fit, table: pd.DataFrame, of_other: Callable[..., Any], name: str) -> Misses:
    """``of_other(read)`` is what a function of a fit reads from the other result."""
    se = np.array(list(fit.se.values()))

    def by_key(attribute: str) -> tuple[np.ndarray, np.ndarray]:
        expected = getattr(fit, attribute)
        values = [
            of_other(lambda other, key=key: getattr(other, attribute)[key]) for key in expected
        ]
        return np.array(values), np.array(list(expected.values()))

    yield from _close(f"{name}: a coefficient", *by_key("coef"), 0.05 * se)
    yield from _close(f"{name}: a standard error", *by_key("se"), 0.02 * se)
    edf, expected = by_key("edf")
    yield from _close(f"{name}: an edf", edf, expected, 0.05 + 0.02 * expected)
    logs, expected = np.log(np.maximum(by_key("p_values"), 1e-12))
    yield from _close(f"{name}: a log p-value", logs, expected, 0.05 + 0.05 * np.abs(expected))
    predictions = of_other(lambda other: other.predict(table.head(20), "link"))
    expected = fit.predict(table.head(20), "link")
    yield from _close(f"{name}: a prediction", predictions, expected, 0.1 * se.min())


def _batch(case: Case, table: pd.DataFrame, seed: int) -> Any:
    """The misses of a batch with enough members to compile. It returns its first, fitted alone."""
    count = sizes.fewest_together(case.term in BACKFITTED)
    options = {"family": FAMILIES[case.family], "weights": "w"}
    seeds = range(seed, seed + count)
    if case.entry == "groups":
        tables = [with_response(case, covariates(case, one), one) for one in seeds]
        whole = pd.concat([part.assign(group=i) for i, part in enumerate(tables)])
        many = jg.gam_many(case.formula, whole, by="group", **options)
    else:
        tables = [with_response(case, table, one) for one in seeds]
        columns = ["y", "event"] if case.family == "cox" else "y"
        responses = np.stack([part[columns] for part in tables], axis=1)
        many = jg.gam_many(case.right_side, table, responses=responses, **options)
    for i in (count - 1, 0):
        fit = _fit(case, tables[i])
        yield from _same_fit(fit, tables[i], lambda read, i=i: read(many)[..., i], f"member {i}")
    return fit


def _bootstrap(case: Case, fit: jg.Fit, seed: int) -> Misses:
    boot = fit.bootstrap(REPLICATES, seed=seed, kind=case.entry)
    if boot.converged.mean() < 0.9:
        yield f"only {boot.converged.mean():.0%} of the replicates converged"
    for name in (name for name in fit.se if name.partition("@")[0] == "u"):
        ratio = boot.se[name] / fit.se[name]
        if not ERROR_RATIOS[0] < ratio < ERROR_RATIOS[1]:
            yield f"the bootstrap's error of {name} is {ratio:.2f} times the model's"
    for name, estimate in fit.coef.items():
        centre = np.nanmedian(boot.coef[name])
        yield from _close(f"the replicates' {name}", centre, estimate, 1.5 * fit.se[name])


def _saved(case: Case, fit: jg.Fit, table: pd.DataFrame) -> Misses:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "model"), rows=case.entry == "saved")
        loaded = jg.load(path, family=FAMILIES[case.family] if case.family == "own" else None)
    if str(loaded.summary()) != str(fit.summary()):
        yield "the loaded model has another summary"
    new = table.head(5).assign(site=[0, 1, 2, -1, -2], subject=[0, 1, 2, -1, -2])
    yield from _close("a loaded prediction", loaded.predict(new), fit.predict(new), 1e-12)
    if case.term == "nonlinear":
        return
    has_draws = not case._replace(entry="parametric").refused_pairs
    kind = "prediction" if has_draws else "confidence"
    limits = (model.interval(new, kind=kind).upper for model in (loaded, fit))
    yield from _close("a loaded band", *limits, 1e-9)
