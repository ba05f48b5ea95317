"""The left side of a formula: which columns it names, and the response that they make."""

import ast
from typing import NamedTuple

import numpy as np

from jaxgam.arguments import ColumnLike
from jaxgam.families.base import Family
from jaxgam.families.categorical import Categorical, Multinomial
from jaxgam.families.cox import Cox
from jaxgam.families.names import CoxPh
from jaxgam.families.resistant import base_of
from jaxgam.formula.bad_cells import (
    check_text_as_codes,
    check_text_as_factor,
    is_mostly_numbers,
    require_numeric,
)
from jaxgam.formula.expressions import called, shown, tree
from jaxgam.formula.facts import Facts
from jaxgam.formula.frames import Column

_SURV_ORDER = {"time": 0, "time2": 1, "event": 2}  # of Surv's arguments, when they are named


class Response(NamedTuple):
    """How to read a response. Sources are escaped expressions."""

    family: Family
    sources: list[str]
    label: str = ""
    strata: tuple[str, ...] = ()  # any that the left side names
    events_in_weights: bool = False  # as mgcv writes a Cox model
    notes: tuple[str, ...] = ()


def read_left_side(
    source: str | None, family: Family, weights: ColumnLike | None, facts: Facts
) -> Response:
    """What the left side means to this family. With no source, there is no response."""
    if source is None:
        return Response(Cox() if isinstance(family, CoxPh) else family, [])
    sources = _sources(source, family)
    if isinstance(family, Cox) and called(tree(source)) != "Surv" and len(sources) < 3:
        if weights is not None and _has_events_in_weights(sources, family, weights, facts):
            return _as_in_mgcv(sources, family)
        if len(sources) == 2 and not (facts.is_binary(sources[1]) or facts.is_misread(sources[1])):
            raise _unclear_events(sources, f"{shown(sources[1])} is not an event of 0 or 1")
    if isinstance(family, CoxPh):
        note = "The family 'cox.ph' is fitted as 'cox'. It takes tied times by Efron's rule; "
        note += "mgcv's is Cox(ties='breslow')."
        return Response(Cox(), sources, shown(source), notes=(note,))
    return Response(family, sources, shown(source))


def _sources(source: str, family: Family) -> list[str]:
    node = tree(source)
    if not isinstance(node, ast.Call) or called(node) not in ("cbind", "Surv"):
        return [source]
    keywords = node.keywords
    if called(node) == "Surv":
        if family.name != "cox" and type(base_of(family)) is not Family:
            raise ValueError(f"A Surv(...) response needs family='cox', not {family.name!r}.")
        if family.name == "cox":
            keywords = sorted(keywords, key=lambda keyword: _SURV_ORDER.get(keyword.arg or "", 2))
    sources = [ast.unparse(part) for part in (*node.args, *(named.value for named in keywords))]
    if not sources:
        raise ValueError(f"{called(node)}() needs columns, as in cbind(a, b) or Surv(time, event).")
    return sources


def _has_events_in_weights(
    sources: list[str], family: Cox, weights: ColumnLike, facts: Facts
) -> bool:
    """Whether a Cox model is mgcv's ``time ~`` or ``cbind(time, stratum) ~`` with weights=status.

    ``cbind(time, event)`` is also a way to write ``Surv(time, event)``, with weights as weights.
    """
    name = weights if isinstance(weights, str) else "weights"
    frame = facts.frame.whole if isinstance(weights, str) else facts.frame
    require_numeric(status := frame.argument(weights, "weights"), name)
    is_other = ~(np.isin(status.values, (0, 1)) | np.isnan(status.values))
    names_events = len(sources) == 2 and facts.is_binary(sources[1])
    if is_other.any() and isinstance(family, CoxPh) and not names_events:
        row = int(np.argmax(is_other))
        raise ValueError(
            f"For cox.ph the weights mark the events, as 1 or 0, but {name!r} has "
            f"{status.values[row]:g} in row {row}. For prior weights, write Surv(time, event)."
        )
    if is_other.any() or isinstance(family, CoxPh) or len(sources) == 1:
        return not is_other.any()
    if np.any(status.values == 0):
        raise _unclear_events(sources, f"the events may be {shown(sources[1])}, or the weights")
    return False


def _as_in_mgcv(sources: list[str], family: Cox) -> Response:
    time, *strata = sources
    note = "The weights mark the events, as in mgcv's cox.ph"
    note += f", and {shown(strata[0])} gives the strata." if strata else "."
    if isinstance(family, CoxPh):
        family, note = Cox("breslow"), f"{note} Tied times are taken by Breslow's rule."
    return Response(family, [time], shown(time), tuple(strata), True, (note,))


def _unclear_events(sources: list[str], problem: str) -> ValueError:
    time, second = map(shown, sources)
    return ValueError(
        f"In cbind({time}, {second}), {problem}. Write Surv({time}, event), with any strata on the "
        f"right as in strata({second}). Or, as in mgcv, give family='cox.ph' with weights=status."
    )


def check_text(column: Column, name: str, family: Family) -> None:
    """Name the bad cell in a response that is text, but was probably meant as numbers."""
    base = base_of(family)
    if isinstance(base, Categorical) or base.is_users:
        check_text_as_factor(column, name)
        if not isinstance(base, Multinomial):  # to which the order is nothing
            check_text_as_codes(column, name)
    elif is_mostly_numbers(column) and len(column.levels) > 2:
        require_numeric(column, name)


def stacked(columns: list[tuple[str, Column]], rows: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """The values of a response's named columns, and its levels if it is one factor."""
    if len(columns) < 2:
        return (columns[0][1].values, columns[0][1].levels) if columns else (np.zeros(rows), ())
    for name, column in columns:
        require_numeric(column, name)
    return np.stack([column.values for _, column in columns], axis=1), ()
