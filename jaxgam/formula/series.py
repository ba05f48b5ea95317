"""The term ``ar1(time, by=)``: the family that it makes, and the order of its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgam.families.base import Family
from jaxgam.families.exponential import Gaussian
from jaxgam.families.serial import Autoregressive, Series
from jaxgam.formula.terms import Call, key
from jaxgam.formula.variables import Table, Variable

WHOLE = 1e-6  # a gap is a whole number of steps to within this
COMMON_SHARE = 0.1  # of the gaps that are one step, from which the correlation's sign can be told


def _sorted(keys: tuple[str, ...], table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows by series and time; and in that order, their times and which start a series."""
    order = np.lexsort([table[one] for one in keys])
    first = np.arange(len(order)) == 0
    for series in keys[1:]:
        first[1:] = np.diff(table[series][order]) != 0
    return order, table[keys[0]][order], first


def series_of(family: Family, table: Table, rows: int) -> Series | None:
    """For a family that is serial, padded to so many rows."""
    if not isinstance(family, Autoregressive):
        return None
    order, time, first = _sorted(family.keys, table)
    start = np.maximum.accumulate(first * np.arange(len(order)))
    padding = np.arange(len(order), rows)
    order, steps = np.append(order, padding), (time - time[start]) / family.constants["step"]
    parts: Any = order, np.argsort(order), np.append(steps, 0 * padding), np.append(start, padding)
    return Series(*parts)


def keeps_to_levels(family: Family, table: Table, levels: np.ndarray) -> bool:
    """Whether each series lies within one level."""
    assert isinstance(family, Autoregressive)
    order, _, first = _sorted(family.keys, table)
    return not np.any(np.diff(levels[order])[~first[1:]])


def with_serial_errors(
    family: Family, call: Call, variables: Mapping[str, Variable], table: Table, notes: list[str]
) -> Autoregressive:
    """The family for a formula with this call to ``ar1``."""
    if not (type(family) is Gaussian and family.canonical):
        raise ValueError(
            f"ar1() is for the Gaussian family with its identity link, not {family.describe()}. "
            "For another, take bands from fit.bootstrap(n, seed=0, block=...), or use re(group)."
        )
    keys = tuple(key(*need) for need in call.needs)
    time, gaps = variables[keys[0]], _gaps(keys, variables, table)
    step = float(np.quantile(gaps, 0.5, method="lower"))
    unit = step if time.kind == "date" else 1.0  # dates have no unit of their own
    steps = gaps / unit
    signed = np.allclose(steps, np.round(steps), 0, WHOLE) and np.round(steps).min() >= 1
    signed = bool(signed and np.mean(np.round(steps) == 1) >= COMMON_SHARE and steps.max() < 1e9)
    if time.kind == "date":
        apart = f"{step:g} day(s)" if step >= 1 else f"{1440 * step:.6g} minute(s)"
        notes.append(f"rho is the correlation between errors that are {apart} apart.")
    elif step != 1:
        notes.append(
            f"rho is the correlation between errors that are 1 apart in {time.label}. Neighbours "
            f"are usually {step:.6g} apart, and their correlation is rho to that power."
        )
    rho = _checked(call.options.get("rho"), signed)
    return Autoregressive(keys, signed, unit if signed else step, unit, rho)


def _gaps(keys: tuple[str, ...], variables: Mapping[str, Variable], table: Table) -> np.ndarray:
    """Between neighbours in a series."""
    order, times, first = _sorted(keys, table)
    gaps, time = np.diff(times)[~first[1:]], variables[keys[0]]
    if not len(gaps):
        raise ValueError("ar1() needs a series of several rows, but each has only one. Check by=.")
    if gaps.min() == 0:
        row = order[1:][~first[1:]][np.argmin(gaps)]
        shown = [variables[one].decode(table[one][[row]])[0] for one in keys]
        within = f" where {variables[keys[1]].label} is {str(shown[1])!r}" if keys[1:] else ""
        raise ValueError(
            f"In ar1(): several rows have {time.label} = {shown[0]}{within}, but a series has one "
            "row at each time. Name the series with by=, as in by=subject or by=subject:trial."
        )
    return gaps


def _checked(rho: Any, signed: bool) -> float | None:
    if rho is None:
        return None
    if isinstance(rho, bool) or not (isinstance(rho, int | float | np.number) and -1 < rho < 1):
        raise ValueError(f"In ar1(): rho must be a number between -1 and 1, not {rho!r}.")
    if rho < 0 and not signed:
        raise ValueError("In ar1(): a negative rho needs times that are whole steps of 1 apart.")
    return float(rho)
