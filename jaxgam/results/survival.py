"""A Cox model's baseline hazard and survival curves."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.errors import MAX_CELLS, check_size
from jaxgam.families.cox import Cox
from jaxgam.formula.frames import Frame
from jaxgam.formula.variables import Table
from jaxgam.results.analysis import Analysis


class Hazard(NamedTuple):
    totals: pd.DataFrame  # the cumulative hazard of each stratum at its event times
    at: float  # the eta that they are for


def cumulative_hazard(analysis: Analysis) -> Hazard:
    family, (_, y, weights), eta = analysis.study.family, analysis.study.rows, analysis.solution.eta
    if not isinstance(family, Cox):
        raise ValueError(f"Survival curves are for family='cox', not {family.name!r}.")
    with jax.enable_x64(True):
        steps = np.asarray(jax.jit(Cox.hazard_steps)(family, y, weights, eta))
    rows = pd.DataFrame({"stratum": y[:, 2], "time": y[:, 0], "hazard": steps})[y[:, 1] > 0]
    totals = rows.groupby(["stratum", "time"]).sum().groupby("stratum").cumsum()
    return Hazard(totals.reset_index(), float(eta.max()))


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


def survival(
    analysis: Analysis,
    baseline: Hazard,
    new: TableLike,
    times: ArrayLike,
    offset: ColumnLike | None,
) -> np.ndarray:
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
    hazard = np.zeros((len(missing), len(times)))
    for code, own in totals.groupby("stratum"):
        steps = np.append(0, own["hazard"])
        hazard[strata == code] = steps[np.searchsorted(own["time"], times, "right")]
    with np.errstate(over="ignore", divide="ignore"):
        chances = np.exp(-np.exp(np.log(hazard) + analysis.predictors(table).T - at))
    chances[missing] = np.nan
    return chances
