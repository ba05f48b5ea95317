"""A Cox model's baseline hazard and survival curves."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgam.errors import MAX_CELLS, check_size
from jaxgam.families.cox import Cox
from jaxgam.formula.frames import Frame
from jaxgam.model.result import Result


class Survival(Result):
    @cached_property
    def _hazard(self) -> tuple[pd.DataFrame, float]:
        """The cumulative hazard of each stratum at its event times, and at which eta it is."""
        family, (_, y, weights), eta = self._study.family, self._study.rows, self._solution.eta
        if not isinstance(family, Cox):
            raise ValueError(f"Survival curves are for family='cox', not {family.name!r}.")
        with jax.enable_x64(True):
            steps = np.asarray(jax.jit(Cox.hazard_steps)(family, y, weights, eta))
        rows = pd.DataFrame({"stratum": y[:, 2], "time": y[:, 0], "hazard": steps})[y[:, 1] > 0]
        totals = rows.groupby(["stratum", "time"]).sum().groupby("stratum").cumsum()
        return totals.reset_index(), float(eta.max())

    def _strata(self, table: dict[str, np.ndarray]) -> np.ndarray:
        """Each row's stratum as it is numbered in y, or −1 for one that was not fitted."""
        (fitted, y, _), keys = self._study.rows, self._study.strata
        if not keys:
            return np.zeros(len(next(iter(table.values()))))
        first = np.unique(y[:, 2], return_index=True)[1]
        known = pd.MultiIndex.from_arrays([fitted[key][first] for key in keys])
        found = known.get_indexer(pd.MultiIndex.from_arrays([table[key] for key in keys]))
        return np.where(found < 0, -1, y[first, 2][found])

    def baseline_hazard(self) -> pd.DataFrame:
        """The ``cumulative_hazard`` at ``eta = 0``, at each event ``time`` of each stratum.

        That is where the linear terms are 0 and the smooths are at their means. It is
        Breslow's estimate, with Efron's correction if the fit's ties have it.
        """
        (totals, at), study = self._hazard, self._study
        codes, first = np.unique(study.rows.y[:, 2], return_index=True)
        rows = first[np.searchsorted(codes, totals["stratum"])]
        variables = {key: study.encoding.variables[key] for key in study.strata}
        strata = {
            one.label: one.decode(study.rows.table[key][rows]) for key, one in variables.items()
        }
        hazard = totals["hazard"] * np.exp(-at)
        return pd.DataFrame({**strata, "time": totals["time"], "cumulative_hazard": hazard})

    def survival(self, new: Any, times: Any, *, offset: Any = None) -> np.ndarray:
        """The chance that each row of ``new`` survives past each time: (rows, times)."""
        (totals, at), study = self._hazard, self._study
        times = np.atleast_1d(np.asarray(times, float))
        if times.ndim != 1 or not np.all(times >= 0):
            raise ValueError("times must be a vector of numbers that are not negative.")
        table, missing = study.encode(new, offset)
        check_size(len(missing) * len(times), MAX_CELLS, "Rows × times", "Ask for fewer.")
        groups = study.encoding.encode(Frame(new), study.strata)
        missing = np.any([missing, *map(np.isnan, groups.values())], axis=0)
        strata = self._strata(table | groups)
        if np.any(unseen := (strata < 0) & ~missing):
            raise ValueError(f"Row {np.argmax(unseen)} is in a stratum that was not fitted.")
        hazard = np.zeros((len(missing), len(times)))
        for code, own in totals.groupby("stratum"):
            steps = np.append(0, own["hazard"])
            hazard[strata == code] = steps[np.searchsorted(own["time"], times, "right")]
        with np.errstate(over="ignore", divide="ignore"):
            chances = np.exp(-np.exp(np.log(hazard) + self._predictors(table).T - at))
        chances[missing] = np.nan
        return chances
