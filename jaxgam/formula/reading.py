"""From formulas and a table to a study: parse, evaluate, check and encode."""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgam.errors import check_choice
from jaxgam.families.base import Family
from jaxgam.families.resistant import base_of
from jaxgam.formula.assembly import identified, predictor_terms
from jaxgam.formula.expressions import Evaluator, called, look_up, require_numeric, tree
from jaxgam.formula.frames import Column, Frame, as_factor
from jaxgam.formula.local_smooths import smoother
from jaxgam.formula.names import escape_name
from jaxgam.formula.parse import parse, parse_all
from jaxgam.formula.study import ARRAY_OFFSET, Rows, Study
from jaxgam.formula.terms import ROWS, Call, key, read_call
from jaxgam.formula.variables import Encoding, Variable, warn_of_lookalikes

# Alone, each is R's scatterplot smoother. In an additive model, R's gam merges ties.
_ALONE = {"lo": {"ties": "count"}, "supsmu": {"ties": "count"}}


def read_study(
    formula: str | Sequence[str],
    frame: Frame,
    family: Family,
    context: Mapping[str, Any],
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
    with_response: bool = True,
    select: bool = False,
    defaults: Mapping[str, Mapping[str, Any]] | None = None,
) -> Study:
    """Parse, evaluate, check and encode. Without a response, y is all 0 and is not checked.

    ``defaults`` replaces the default options of some kinds of term.
    """
    check_choice(missing, ("raise", "drop"), "choice for missing")
    formulas = tuple(formula) if isinstance(formula, list | tuple) and formula else (formula,)
    parsed = parse_all(formulas, frame.names)  # type: ignore[arg-type]
    if with_response and parsed[0].response is None:
        raise ValueError(f"The formula {formulas[0]!r} has no response. Write it as 'y ~ ...'.")
    if any(one.response for one in parsed[1:]):
        raise ValueError("Only the first formula has a response. Write the others as '~ s(x)'.")
    if defaults is None and sum(len(one.terms) for one in parsed) == 1:
        defaults = _ALONE

    def read(source: str) -> Call:
        call = read_call(source, context)
        return call._replace(
            options={**(defaults or {}).get(call.function or "", {}), **call.options}
        )

    calls = [[list(map(read, term)) for term in one.terms] for one in parsed]
    needs = [need for terms in calls for term in terms for call in term for need in call.needs]
    needs += [(source, "number") for one in parsed for source in one.offsets]
    needs += [(source, "group") for source in parsed[0].strata]
    outcomes = _response_sources(parsed[0].response, family) if with_response else []
    sources = dict.fromkeys([*outcomes, *(source for source, _ in needs)])

    evaluator = Evaluator(frame, {}, {}, context)
    columns = {source: evaluator.column(source) for source in sources}
    extras = {
        name: frame.argument(value, name)
        for name, value in (("weights", weights), ("offset", offset))
        if value is not None
    }
    if len(frame) == 0:
        raise ValueError("The data have no rows.")
    for name, column in extras.items():
        require_numeric(column, name)
    prior = extras["weights"].values if "weights" in extras else np.ones(len(frame))
    if np.any(prior < 0):
        row = int(np.argmax(prior < 0))
        raise ValueError(f"weights must not be negative, but row {row} has {prior[row]}.")
    named = {Variable(source, "number").label: column for source, column in columns.items()}
    complete = _complete(named | extras, prior == 0, missing)
    used = complete & (prior > 0)
    if not used.any():
        raise ValueError("No rows are left to fit: each has weight 0 or a missing value.")
    if evaluator.summarised and not used.all():
        evaluator = Evaluator(frame, {}, {}, context, used)
        columns = {source: evaluator.column(source) for source in sources}
    for source, column in columns.items():
        warn_of_lookalikes(frame, source, column, used)

    for call in (call for terms in calls for term in terms for call in term):
        if isinstance(own := look_up(call.function or "", context), smoother):
            evaluator.functions[call.function or ""] = own.function

    y, levels = _response([columns[source] for source in outcomes], outcomes, len(frame))
    response = Variable(parsed[0].response, "number").label if outcomes else ""  # type: ignore[arg-type]
    if parsed[0].strata and not family.takes_strata:
        raise ValueError("strata(...) is for the 'cox' and 'conditional_logistic' families.")
    if family.takes_strata:
        codes = [as_factor(columns[source]).values for source in parsed[0].strata] or [0 * prior]
        y = np.column_stack(
            [y, np.unique(np.nan_to_num(codes), axis=1, return_inverse=True)[1].ravel()]
        )
    if with_response:
        family, adapted, prior_used = family.adapt(y[used], prior[used], levels, response)
        y, prior = np.full((len(frame), *adapted.shape[1:]), np.nan), np.zeros(len(frame))
        y[used], prior[used] = adapted, prior_used
        used &= prior > 0

    fitted = slice(None) if used.all() else used
    variables = {
        key(*need): Variable.learn(need[0], columns[need[0]], need[1], fitted) for need in needs
    }
    table = {name: one.encode(columns[one.source], False) for name, one in variables.items()}
    table[ROWS] = np.zeros(len(frame))
    offsets = [list(one.offsets) for one in parsed]
    if offset is not None:
        name = ARRAY_OFFSET + (offset if isinstance(offset, str) else "")
        table[name] = extras["offset"].values
        offsets[0].append(name)
        if isinstance(offset, str):
            variables[name] = Variable(escape_name(offset), "number")
    # Indexing copies, so later changes to the caller's arrays cannot reach the fit.
    everything = Rows(table, y, prior)
    rows = (
        everything.take(used)
        if not used.all()
        else Rows({k: v.copy() for k, v in table.items()}, y.copy(), prior.copy())
    )

    if family.predictors not in (None, len(parsed)):
        if len(parsed) > 1:
            raise ValueError(
                f"The {family.name} family takes {family.predictors} formula(s), not {len(parsed)}."
            )
        more = [parsed[0]._replace(offsets=()) if family.repeats_formula else parse("~ 1", [])]
        calls += [calls[0] if family.repeats_formula else []] * (family.predictors - 1)
        offsets += [[]] * (family.predictors - 1)
        parsed += more * (family.predictors - 1)
    notes = (
        [] if complete.all() else [f"{np.sum(~complete)} rows with missing values were dropped."]
    )
    terms = []
    for k, suffix in enumerate(family.suffixes(len(parsed))):
        for term in predictor_terms(parsed[k], calls[k], variables, rows.table, k, family, notes):
            names = tuple(name + suffix for name in term.columns)
            terms.append(replace(term, label=term.label + suffix, columns=names))
    # With a line for each row or more, only a penalty on the lines makes the model estimable.
    if select and sum(term.basis.n_lines - term.centred for term in terms) >= len(rows.y):
        terms = [term.shrunk() for term in terms]
    study = Study(
        formulas,  # type: ignore[arg-type]
        response,
        family,
        Encoding(variables, evaluator.constants, evaluator.functions),
        identified(terms, rows.table, notes),
        tuple(map(tuple, offsets)),
        tuple(key(source, "group") for source in parsed[0].strata),
        rows,
        everything.take(np.flatnonzero(complete & ~used)),
        complete,
        used[complete],
        tuple(notes),
        frame.labels(),
    )
    return study.with_terms([term.shrunk() for term in study.model.terms]) if select else study


def _response_sources(response: str | None, family: Family) -> list[str]:
    node = tree(response or "")
    if not isinstance(node, ast.Call) or called(node) not in ("cbind", "Surv"):
        return [response or ""]
    if called(node) == "Surv" and family.name != "cox" and type(base_of(family)) is not Family:
        raise ValueError(f"A Surv(...) response needs family='cox', not {family.name!r}.")
    sources = [ast.unparse(one) for one in (*node.args, *(k.value for k in node.keywords))]
    if not sources:
        raise ValueError(f"{called(node)}() needs columns, as in cbind(a, b) or Surv(time, event).")
    return sources


def _response(
    columns: list[Column], sources: list[str], rows: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    if len(columns) < 2:
        return (columns[0].values, columns[0].levels) if columns else (np.zeros(rows), ())
    for column, source in zip(columns, sources, strict=True):
        require_numeric(column, Variable(source, "number").label)
    return np.stack([column.values for column in columns], axis=1), ()


def _complete(columns: Mapping[str, Column], ignored: np.ndarray, missing: str) -> np.ndarray:
    """Which rows have every value that they need."""
    complete = np.ones(len(ignored), bool)
    for name, column in columns.items():
        present = np.isfinite(column.values) | ignored
        if missing == "raise" and not present.all():
            row = int(np.argmin(present))
            raise ValueError(
                f"{name!r} is missing or not finite in {np.sum(~present)} row(s); the first is row "
                f"{row}, with {column.values[row]} (NaN or infinity). Correct it, or pass "
                "missing='drop' to leave those rows out."
            )
        complete &= present
    return complete
