"""A Cox model's baseline hazard and survival curves."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.errors import MAX_CELLS, check_level, check_size
from jaxgam.families.cox import Cox
from jaxgam.formula.frames import Frame
from jaxgam.formula.variables import Table
from jaxgam.results import mixtures, new_levels
from jaxgam.results.analysis import Analysis
from jaxgam.results.band import Band
from jaxgam.results.intervals import require_linear
from jaxgam.results.quantiles import checked_levels
from jaxgam.runtime.devices import double_precision
from jaxgam.runtime.programs import quick_jit


class Hazard(NamedTuple):
    totals: (
        pd.DataFrame
    )  # the cumulative hazard of each stratum at its event times, and its variance
    at: float  # the eta that they are for


def cumulative_hazard(analysis: Analysis) -> Hazard:
    family, (_, y, weights), eta = analysis.study.family, analysis.study.rows, analysis.solution.eta
    if not isinstance(family, Cox):
        raise ValueError(f"Survival curves are for family='cox', not {family.name!r}.")
    with double_precision():
        steps, variances = jax.device_get(_steps(family, y, weights, eta))
    totals = _accumulated(y, pd.DataFrame({"hazard": steps, "variance": variances}))
    return Hazard(totals.reset_index(), float(eta[0, weights > 0].max()))


@quick_jit
def _steps(family: Cox, y: Array, weights: Array, eta: Array) -> tuple[Array, Array]:
    return family.hazard_steps(y, weights, eta)


@quick_jit
def _step_slopes(family: Cox, y: Array, weights: Array, eta: Array, moves: Array) -> Array:
    slope = jax.linearize(lambda eta: family.hazard_steps(y, weights, eta)[0], eta)[1]
    return jax.vmap(slope, -1, -1)(moves)


def _accumulated(y: np.ndarray, steps: pd.DataFrame) -> pd.DataFrame:
    """Running totals over each stratum's event times."""
    rows = steps.assign(stratum=y[:, 2], time=y[:, 0])[y[:, 1] > 0]
    return rows.groupby(["stratum", "time"]).sum().groupby("stratum").cumsum()


def _strata(analysis: Analysis, table: Table) -> np.ndarray:
    """Each row's stratum as it is numbered in y, or −1 for one that was not fitted."""
    (fitted, y, _), keys = analysis.study.rows, analysis.study.strata
    if not keys:
        return np.zeros(len(next(iter(table.values()))))
    first = np.unique(y[:, 2], return_index=True)[1]
    known = pd.MultiIndex.from_arrays([fitted[key][first] for key in keys])
    place = known.get_indexer(pd.MultiIndex.from_arrays([table[key] for key in keys]))
    return np.where(place < 0, -1, y[first, 2][place])


def baseline_hazard(analysis: Analysis, baseline: Hazard) -> pd.DataFrame:
    (totals, at), study = baseline, analysis.study
    codes, first = np.unique(study.rows.y[:, 2], return_index=True)
    rows = first[np.searchsorted(codes, totals["stratum"])]
    variables = {key: study.encoding.variables[key] for key in study.strata}
    strata = {
        variable.label: variable.decode(study.rows.table[key][rows])
        for key, variable in variables.items()
    }
    hazard = totals["hazard"] * np.exp(-at)
    return pd.DataFrame({**strata, "time": totals["time"], "cumulative_hazard": hazard})


class _Cells(NamedTuple):
    """New rows at some times."""

    table: Table
    missing: np.ndarray
    places: np.ndarray  # (rows, times): in the hazard's totals; −1 before the first event
    log_hazard: np.ndarray  # (rows, times), cumulative


def _cells(
    analysis: Analysis,
    baseline: Hazard,
    new: TableLike,
    times: ArrayLike,
    offset: ColumnLike | None,
) -> _Cells:
    (totals, at), study = baseline, analysis.study
    times = np.atleast_1d(np.asarray(times, float))
    if times.ndim != 1 or not np.all(times >= 0):
        raise ValueError("times must be a vector of numbers that are not negative.")
    table, missing = study.encode(new, offset)
    check_size(len(missing) * len(times), MAX_CELLS, "Rows × times", "Ask for fewer.")
    groups = study.encoding.encode(Frame(new), study.strata)
    missing = np.any([missing, *map(np.isnan, groups.values())], axis=0)
    strata = _strata(analysis, table | groups)
    if np.any(unseen := (strata < 0) & ~missing):
        raise ValueError(f"Row {np.argmax(unseen)} is in a stratum that was not fitted.")
    places = np.full((len(missing), len(times)), -1)
    for code, own in totals.groupby("stratum"):
        places[strata == code] = np.append(-1, own.index)[
            np.searchsorted(own["time"], times, "right")
        ]
    with np.errstate(divide="ignore"):  # a replicate may lack the first events
        log_baseline = np.log(np.append(totals["hazard"], 0))
    return _Cells(table, missing, places, log_baseline[places] + analysis.predictors(table).T - at)


def _chances(log_hazard: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(log_hazard))


def survival(
    analysis: Analysis,
    baseline: Hazard,
    new: TableLike,
    times: ArrayLike,
    offset: ColumnLike | None,
) -> np.ndarray:
    cells = _cells(analysis, baseline, new, times, offset)
    return np.where(cells.missing[:, None], np.nan, _chances(cells.log_hazard))


def survival_interval(
    analysis: Analysis,
    baseline: Hazard,
    new: TableLike,
    times: ArrayLike,
    level: float,
    offset: ColumnLike | None,
) -> Band:
    check_level(level)
    require_linear(*analysis.study.model.terms)
    cells = _cells(analysis, baseline, new, times, offset)
    log_hazard, error = cells.log_hazard, _log_hazard_errors(analysis, baseline, cells)
    margin = special.ndtri((1 + level) / 2) * error
    with np.errstate(over="ignore"):
        se = np.exp(log_hazard - np.exp(log_hazard)) * error
    parts = _chances(log_hazard), se, _chances(log_hazard + margin), _chances(log_hazard - margin)
    shown = (np.where(cells.missing[:, None], np.nan, part) for part in parts)
    return Band(np.atleast_1d(np.asarray(times, float)), *shown)


def _log_hazard_errors(analysis: Analysis, baseline: Hazard, cells: _Cells) -> np.ndarray:
    """The events' own noise, and the terms' error, which moves the baseline too (Tsiatis 1981)."""
    (table, y, weights), (functionals, factor, *_) = analysis.study.rows, analysis.uncertainty
    moves = functionals.model.evaluate(table, factor)
    with double_precision():
        slopes = _step_slopes(analysis.study.family, y, weights, analysis.solution.eta, moves)
    hazard, variance = baseline.totals[["hazard", "variance"]].to_numpy().T
    of_baseline = _accumulated(y, pd.DataFrame(np.asarray(slopes))).to_numpy() / hazard[:, None]
    of_rows = functionals.model.evaluate(cells.table, factor)[0]
    squares = [
        variance[places] / hazard[places] ** 2 + np.sum((of_baseline[places] + own) ** 2, axis=1)
        for places, own in zip(cells.places, of_rows, strict=True)
    ]
    return np.where(cells.places < 0, 0, np.sqrt(np.reshape(squares, cells.places.shape)))


def _first_falls(chances: np.ndarray, times: np.ndarray, q: ArrayLike) -> np.ndarray:
    """When each curve, of shape (rows, times), first falls to 1 − q."""
    levels = checked_levels(q)
    passed = np.array([np.sum(chances > 1 - one, 1) for one in levels.ravel()])
    found = np.where(np.isnan(chances[:, 0]), np.nan, np.append(times, np.inf)[passed])
    return found.T if levels.ndim else found[0]


def _marginal_chances(analysis: Analysis, cells: _Cells, log_hazard: np.ndarray) -> np.ndarray:
    """The chances of survival, averaged over the frailty of any level that was not fitted."""
    spread = np.sqrt(new_levels.variation(analysis, cells.table, 1.0).variance.T)
    rule = mixtures.normal_rule(np.zeros(()), np.array(np.inf), mixtures.NODES[0])
    pairs = zip(*rule, strict=True) if spread.any() else [(0, 1)]
    mean = sum(chance * _chances(log_hazard + node * spread) for node, chance in pairs)
    return np.where(cells.missing[:, None], np.nan, mean)


def time_estimates(
    analysis: Analysis, baseline: Hazard, new: TableLike, q: ArrayLike, offset: ColumnLike | None
) -> np.ndarray:
    """The estimates of `time_quantile` alone, which need no covariance."""
    times = np.unique(baseline.totals["time"])
    cells = _cells(analysis, baseline, new, times, offset)
    return _first_falls(_marginal_chances(analysis, cells, cells.log_hazard), times, q)


def time_quantile(
    analysis: Analysis,
    baseline: Hazard,
    new: TableLike,
    q: ArrayLike,
    level: float,
    offset: ColumnLike | None,
) -> Band:
    """When each survival curve, and each limit of its band, first falls to 1 − q."""
    check_level(level)
    require_linear(*analysis.study.model.terms)
    times, width = np.unique(baseline.totals["time"]), special.ndtri((1 + level) / 2)
    cells = _cells(analysis, baseline, new, times, offset)
    margin = width * _log_hazard_errors(analysis, baseline, cells)
    estimate, lower, upper = (
        _first_falls(_marginal_chances(analysis, cells, cells.log_hazard + shift), times, q)
        for shift in (0, margin, -margin)
    )
    with np.errstate(invalid="ignore"):
        se = (upper - lower) / (2 * width)
    return Band(np.arange(len(estimate), dtype=float), estimate, se, lower, upper)
