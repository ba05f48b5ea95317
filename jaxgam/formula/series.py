"""The term ``ar1(time, by=)``: the family that it makes, and the order of its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgam.errors import warn
from jaxgam.families.base import Family
from jaxgam.families.exponential import Gaussian
from jaxgam.families.serial import Autoregressive, Series
from jaxgam.formula.expressions import label, tree
from jaxgam.formula.terms import Call, key
from jaxgam.formula.variables import Table, Variable

WHOLE = 1e-6  # a gap is a whole number of steps to within this
COMMON_SHARE = 0.1  # of the gaps that are one step, from which the correlation's sign can be told
LEAST_STEP = 2e-3  # with shorter gaps than this, the correlation over a gap of 1 can underflow
_GROUPS = "groups:"  # the key of the rows' groups in a batch, which no variable has


def _sorted(keys: tuple[str, ...], table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows by series and time; and in that order, their times and which start a series."""
    order = np.lexsort([table[one] for one in keys])
    first = np.arange(len(order)) == 0
    for series in keys[1:]:
        first[1:] |= np.diff(table[series][order]) != 0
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


class TiedTimes(ValueError):
    """A series has several rows at one time. In a batch of groups, that ends one member."""


def with_serial_errors(
    family: Family,
    call: Call,
    variables: Mapping[str, Variable],
    table: Table,
    has_no_unit: bool,
    groups: np.ndarray | None,
    notes: list[str],
) -> Autoregressive:
    """The family for a formula with this call to ``ar1``.

    Dates and durations have no unit of their own, so rho is for their usual gap. No series runs
    across ``groups``, the codes of the rows' models in a batch.
    """
    if not (type(family) is Gaussian and family.canonical):
        raise ValueError(
            f"ar1() is for the Gaussian family with its identity link, not {family.describe()}. "
            "For another, take bands from fit.bootstrap(n, seed=0, block=...), or use re(group)."
        )
    keys = tuple(key(*need) for need in call.needs)
    time, gaps = variables[keys[0]], _gaps(keys, variables, table, groups)
    step = float(np.quantile(gaps, 0.5, method="lower"))
    would_underflow = step < LEAST_STEP and call.options.get("rho") is None
    unit = step if has_no_unit or would_underflow else 1.0
    signed = _are_whole_steps(gaps / unit, np.spacing(np.abs(table[keys[0]]).max()) / unit)
    if has_no_unit or would_underflow:
        apart = _as_duration(step) if has_no_unit else f"{step:.6g}"
        within = "" if has_no_unit else f" in {time.label}"
        notes.append(f"rho is the correlation between errors that are {apart} apart{within}.")
    elif step != 1:
        notes.append(
            f"rho is the correlation between errors that are 1 apart in {time.label}. Neighbours "
            f"are usually {step:.6g} apart, and their correlation is rho to that power."
        )
    rho = _checked(call.options.get("rho"), signed)
    if rho and not signed and groups is None:
        _warn_of_other_units(rho, step / unit, call)
    return Autoregressive(keys, signed, unit if signed else step, unit, rho)


def _are_whole_steps(steps: np.ndarray, rounding: float) -> bool:
    """Whether gaps are whole, and often 1, so that a negative correlation has a meaning.

    ``rounding`` is that of the times, which matters for timestamps under a second apart.
    """
    whole = np.round(steps)
    if not np.allclose(steps, whole, 0, WHOLE + min(4 * rounding, 0.01)) or whole.min() < 1:
        return False
    return bool(np.mean(whole == 1) >= COMMON_SHARE and whole.max() < 1e9)


def _as_duration(days: float) -> str:
    if days >= 1:
        return f"{days:g} day(s)"
    seconds = float(f"{86_400 * days:.4g}")  # a recent date, in days, is rounded to microseconds
    return f"{1440 * days:.6g} minute(s)" if seconds >= 60 else f"{seconds:g} second(s)"


def _warn_of_other_units(rho: float, step: float, call: Call) -> None:
    """Warn of a given rho that was probably meant for neighbouring rows, as in mgcv's bam."""
    between = rho**step
    vanishes = between < min(0.2, rho / 3)
    saturates = 1 - between < min(0.05, (1 - rho) / 10)
    if vanishes or saturates:
        time = label(tree(call.needs[0][0]))
        scaled = f"{time if time.isidentifier() else f'({time})'} / {step:.6g}"
        scaled += f", by={label(tree(call.by))}" if call.by else ""
        warn(
            f"In ar1(), rho={rho:g} is the correlation 1 apart in {time}, but neighbours are "
            f"usually {step:.6g} apart, so theirs is {between:.3g}. For {rho:g} between "
            f"neighbours, count time in those steps: ar1({scaled}, rho={rho:g})."
        )


def _gaps(
    keys: tuple[str, ...],
    variables: Mapping[str, Variable],
    table: Table,
    groups: np.ndarray | None,
) -> np.ndarray:
    """The times between neighbours in a series."""
    by_group = {} if groups is None else {_GROUPS: groups}
    order, times, first = _sorted((*keys, *by_group), table | by_group)
    gaps, time = np.diff(times)[~first[1:]], variables[keys[0]]
    if not len(gaps):
        raise ValueError("ar1() needs a series of several rows, but each has only one. Check by=.")
    if gaps.min() == 0:
        row = order[1:][~first[1:]][np.argmin(gaps)]
        shown = [variables[one].decode(table[one][[row]])[0] for one in keys]
        within = f" where {variables[keys[1]].label} is {str(shown[1])!r}" if keys[1:] else ""
        raise TiedTimes(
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
