"""From formulas and a table to a study: parse, evaluate, check and encode."""

import inspect
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxgam.arguments import ColumnLike
from jaxgam.bases.random import ByLevel, RandomLevels
from jaxgam.errors import check_choice, held_warnings, warn
from jaxgam.families.base import Family
from jaxgam.families.resistant import base_of
from jaxgam.formula.assembly import identified, predictor_terms
from jaxgam.formula.bad_cells import check_text_as_factor, require_numeric
from jaxgam.formula.expressions import Evaluator, look_up, shown
from jaxgam.formula.facts import Facts
from jaxgam.formula.frames import Column, Frame, as_factor
from jaxgam.formula.local_smooths import smoother
from jaxgam.formula.names import escape_name
from jaxgam.formula.parse import parse
from jaxgam.formula.predictors import Defaults, Predictor, read_formulas
from jaxgam.formula.repeated_groupings import without_repeated_groupings
from jaxgam.formula.response import Response, check_text, read_left_side, stacked
from jaxgam.formula.series import with_serial_errors
from jaxgam.formula.smooths import MOST_PER_ROW, RICH_BASIS, SLOW_BASIS, check_against_rows, spline
from jaxgam.formula.study import ARRAY_OFFSET, Rows, Study, with_dense_splines
from jaxgam.formula.terms import ROWS, Call, Term, key
from jaxgam.formula.variables import Encoding, Table, Variable, warn_of_lookalikes

KnotRules = dict[tuple[int, str], tuple[Any, Any]]  # k and df, by a predictor and a variable


class _Values(NamedTuple):
    """Everything that the formulas read from the data."""

    evaluator: Evaluator
    columns: dict[str, Column]  # by source
    weights: np.ndarray
    offset: np.ndarray | None
    complete: np.ndarray  # which rows have no missing value
    events: Column | None  # of a Cox model, if they were given as the weights


def callers_variables(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """``context``, or else the variables of whoever called the function that calls this."""
    if context is not None:
        return context
    frame: Any = inspect.currentframe()
    frame = frame.f_back.f_back
    return ChainMap(dict(frame.f_locals), frame.f_globals) if frame else {}


def read_study(
    formula: str | Sequence[str],
    frame: Frame,
    family: Family,
    context: Mapping[str, Any],
    weights: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    missing: str = "raise",
    with_response: bool = True,
    select: bool = False,
    defaults: Defaults | None = None,
) -> Study:
    """Parse, evaluate, check and encode. Without a response, y is all 0 and is not checked.

    ``defaults`` replaces the default options of some kinds of term.
    """
    check_choice(missing, ("raise", "drop"), "choice for missing")
    formulas = _as_formulas(formula)
    predictors = read_formulas(formulas, frame, context, with_response, defaults)
    left = predictors[0].parsed.response if with_response else None
    response = read_left_side(left, family, weights, Facts(frame, context))
    predictors[0] = predictors[0].with_strata(response.strata)
    first, needs = predictors[0].parsed, _needs(predictors)

    values = _evaluate(response, needs, frame, context, weights, offset, missing)
    family, y, prior = _read_response(response, values, first.strata, frame.groups)
    used = values.complete & (prior > 0)

    variables, table = _encode(needs, values.columns, used)
    given_offset = _add_offset(offset, values.offset, variables, table)
    rows, idle = _fitted_and_idle(Rows(table, y, prior), used, values.complete)

    notes = _notes_of_reading(values.complete, predictors, response)
    if errors := predictors[0].errors:
        is_time = values.columns[errors.needs[0][0]].kind in ("date", "duration")
        groups = None if frame.groups is None else frame.groups[used]
        family = with_serial_errors(family, errors, variables, rows.table, is_time, groups, notes)
    implied = _implied_predictors(family, predictors)
    offsets = _offsets(predictors, given_offset, len(implied))
    predictors += implied
    terms = _terms(predictors, variables, rows, family, notes)
    terms = _estimable_terms(terms, rows, family, select, notes)

    functions = values.evaluator.functions | _users_smoothers(predictors, context)
    study = Study(
        formulas=formulas,
        response=response.label,
        family=family,
        encoding=Encoding(variables, values.evaluator.constants, functions),
        model=identified(terms, rows.table, notes),
        offsets=offsets,
        strata=tuple(key(source, "group") for source in first.strata),
        rows=rows,
        idle=idle,
        complete=values.complete,
        live=used[values.complete],
        notes=tuple(dict.fromkeys(notes)),
        labels=frame.labels(),
    )
    if select:
        study = study.with_terms([term.shrunk() for term in study.model.terms])
    return with_dense_splines(study, study.large)


def read_design(formula: str | Sequence[str], frame: Frame, context: Mapping[str, Any]) -> Study:
    """A study of terms alone, for the functional core, which takes the rest as arguments."""
    predictors = read_formulas(_as_formulas(formula), frame, context, False, None)
    if predictors[0].errors:
        raise ValueError(
            "A design holds no ar1(): the functional core has no serial errors. Leave it out, or "
            "fit the model with jg.gam."
        )
    if predictors[0].parsed.strata:
        raise ValueError(
            "A design holds no strata(). For core.local_scoring with the cox family, give y the "
            "columns time, event and stratum."
        )
    if any(predictor.parsed.offsets for predictor in predictors):
        raise ValueError("A design holds no offset. Pass offset= to core.local_scoring instead.")
    anything = Family(lambda y, eta: eta)
    return read_study(formula, frame, anything, context, with_response=False)


def _sources(response: Response, needs: list[tuple[str, str]]) -> tuple[list[str], set[str]]:
    """All that is read from the data, and those of them that may be infinite.

    A likelihood of the user's may take a censored response, with no end to some intervals.
    """
    outcomes, of_terms = response.sources, [source for source, _ in needs]
    may_be_censored = len(outcomes) > 1 and base_of(response.family).is_users
    bounds = set(outcomes) - set(of_terms) if may_be_censored else set()
    return list(dict.fromkeys([*outcomes, *of_terms])), bounds


def _add_offset(
    given: ColumnLike | None,
    values: np.ndarray | None,
    variables: dict[str, Variable],
    table: Table,
) -> list[str]:
    """Put the argument ``offset`` in the table, and return its key, if there is one."""
    if values is None:
        return []
    name = ARRAY_OFFSET + (given if isinstance(given, str) else "")
    table[name] = values
    if isinstance(given, str):
        variables[name] = Variable(escape_name(given), "number")
    return [name]


def _fitted_and_idle(whole: Rows, used: np.ndarray, complete: np.ndarray) -> tuple[Rows, Rows]:
    """Both are copies, so later changes to the caller's arrays cannot reach the fit."""
    fitted = whole.copy() if used.all() else whole.take(used)
    return fitted, whole.take(np.flatnonzero(complete & ~used))


def _offsets(
    written: list[Predictor], given: list[str], implied: int
) -> tuple[tuple[str, ...], ...]:
    """`Study.offsets`. The first predictor has any that was given, and implied ones have none."""
    first, *others = (tuple(one.parsed.offsets) for one in written)
    return (*first, *given), *others, *[()] * implied


def _notes_of_reading(
    complete: np.ndarray, predictors: list[Predictor], response: Response
) -> list[str]:
    """What the summary says of dropped rows, and of how the terms and the response were read."""
    of_terms = [note for call in _calls(predictors) for note in call.notes]
    return [*note_of_dropped(complete), *of_terms, *response.notes]


def _estimable_terms(
    terms: list[Term], rows: Rows, family: Family, select: bool, notes: list[str]
) -> list[Term]:
    """The terms in a form that the rows can determine; an error or a warning where they cannot."""
    _check_rich_terms(terms, len(rows.y))
    terms = without_repeated_groupings(terms, rows.table, notes)
    if select and _too_many_lines(terms, len(rows.y)):
        terms = [term.shrunk() for term in terms]
    _warn_of_a_level_for_each_row(terms, rows, family)
    return terms


def _check_rich_terms(terms: list[Term], rows: int) -> None:
    """Refuse rich bases that are too many for the rows, as each level of a ``by`` may make them."""
    bases = [term.basis for term in terms if not term.parametric]
    by_level = sorted(b.size for b in bases if isinstance(b, ByLevel) and b.width > RICH_BASIS)
    dense = [
        b.size for b in bases if not isinstance(b, ByLevel) and b.direct and b.size > RICH_BASIS
    ]
    if (size := sum(dense) + sum(by_level[:-1])) > 3 * SLOW_BASIS:  # the largest is eliminated
        check_against_rows(size, rows, 2 * MOST_PER_ROW)


def _too_many_lines(terms: list[Term], rows: int) -> bool:
    """With a line for each row or more, only a penalty on the lines makes the model estimable."""
    return sum(term.basis.n_lines - term.centred for term in terms) >= rows


def note_of_dropped(complete: np.ndarray) -> list[str]:
    dropped = np.sum(~complete)
    return [f"{dropped} rows with missing values were dropped."] if dropped else []


def knot_rules(formula: str | Sequence[str], frame: Frame, context: Mapping[str, Any]) -> KnotRules:
    """The rules of the smooths, if all are plain splines of one variable; or else none."""
    rules: KnotRules = {}
    with held_warnings():  # reading the study has issued them
        predictors = read_formulas(_as_formulas(formula), frame, context, False, None)
    for predictor, (_, terms, _) in enumerate(predictors):
        for call in (call for term in terms for call in term if call.builder):
            options = dict(zip(["df"], call.arguments, strict=False)) | call.options
            plain = call.builder is spline and options.keys() <= {"k", "df", "lam"}
            if not plain or call.shrunk or len(call.needs) > 1 or isinstance(options.get("k"), str):
                return {}
            k = options.get("k")
            rules[predictor, key(*call.needs[0])] = k and int(k), options.get("df")
    return rules


def _as_formulas(formula: Any) -> tuple[str, ...]:
    """Anything but a list of some formulas is taken as one, which the parser then checks."""
    return tuple(formula) if isinstance(formula, list | tuple) and formula else (formula,)


def _calls(predictors: list[Predictor]) -> list[Call]:
    return [call for predictor in predictors for term in predictor.terms for call in term]


def _needs(predictors: list[Predictor]) -> list[tuple[str, str]]:
    """The source and role of each variable on the right of a formula."""
    needs = [need for call in _calls(predictors) for need in call.needs]
    needs += [(source, "number") for each in predictors for source in each.parsed.offsets]
    needs += predictors[0].errors.needs if predictors[0].errors else ()
    return needs + [(source, "group") for source in predictors[0].parsed.strata]


def _users_smoothers(predictors: list[Predictor], context: Mapping[str, Any]) -> dict[str, Any]:
    named = {
        call.function: look_up(call.function, context)
        for call in _calls(predictors)
        if call.function
    }
    return {name: value.function for name, value in named.items() if isinstance(value, smoother)}


def _evaluate(
    response: Response,
    needs: list[tuple[str, str]],
    frame: Frame,
    context: Mapping[str, Any],
    weights: ColumnLike | None,
    offset: ColumnLike | None,
    missing: str,
) -> _Values:
    sources, bounds = _sources(response, needs)
    evaluator = Evaluator(frame, {}, {}, context)
    columns = {source: evaluator.column(source) for source in sources}
    given = {"weights": weights, "offset": offset}
    extras = {
        name: frame.argument(value, name) for name, value in given.items() if value is not None
    }
    if len(frame) == 0:
        raise ValueError("The data have no rows.")
    for name, column in extras.items():
        require_numeric(column, str(given[name]) if isinstance(given[name], str) else name)
    if frame.whole is frame:  # in one group's rows, a category may well be rare
        _check_text(response, needs, columns)
    is_weighted = "weights" in extras and not response.events_in_weights
    prior = extras["weights"].values if is_weighted else np.ones(len(frame))
    if np.any(prior < 0):
        row = int(np.argmax(prior < 0))
        raise ValueError(f"weights must not be negative, but row {row} has {prior[row]}.")

    named = {shown(source): column for source, column in columns.items()}
    complete = _complete(named | extras, set(map(shown, bounds)), prior == 0, missing)
    used = complete & (prior > 0)
    if not used.any():
        raise ValueError("No rows are left to fit: each has weight 0 or a missing value.")
    if evaluator.summarised and not used.all():  # a mean(x) must be of the fitted rows alone
        evaluator = Evaluator(frame, {}, {}, context, used)
        columns = {source: evaluator.column(source) for source in sources}
    for source, column in columns.items():
        warn_of_lookalikes(frame, source, column, used)
    shift = extras["offset"].values if "offset" in extras else None
    events = extras["weights"] if response.events_in_weights else None
    return _Values(evaluator, columns, prior, shift, complete, events)


def _check_text(
    response: Response, needs: list[tuple[str, str]], columns: dict[str, Column]
) -> None:
    """Name any bad cell in the columns that may be either numbers or factors."""
    if len(response.sources) == 1:
        check_text(columns[response.sources[0]], response.label, response.family)
    for source in dict.fromkeys(source for source, role in needs if role in ("any", "by")):
        check_text_as_factor(columns[source], shown(source))


def _read_response(
    response: Response, values: _Values, strata: Sequence[str], groups: np.ndarray | None
) -> tuple[Family, np.ndarray, np.ndarray]:
    """The family, the response and the weights as they are fitted, for every row."""
    family, columns, prior = response.family, values.columns, values.weights
    outcomes = [(shown(source), columns[source]) for source in response.sources]
    if values.events is not None:
        outcomes.append(("weights", values.events))
    y, levels = stacked(outcomes, len(prior))
    if strata and not family.takes_strata:
        raise ValueError("strata(...) is for the 'cox' and 'conditional_logistic' families.")
    if family.takes_strata:
        codes = [as_factor(columns[source]).values for source in strata] or [0 * prior]
        if family.matched and strata and groups is not None:  # each may number its own sets
            codes.append(groups)
        stratum = np.unique(np.nan_to_num(codes), axis=1, return_inverse=True)[1]
        y = np.column_stack([y, stratum.ravel()])
    if not outcomes:
        return family, y, prior
    used = values.complete & (prior > 0)
    family, used_y, used_prior = family.adapt(y[used], prior[used], levels, response.label)
    y, prior = np.full((len(used), *used_y.shape[1:]), np.nan), np.zeros(len(used))
    y[used], prior[used] = used_y, used_prior
    return family, y, prior


def _encode(
    needs: list[tuple[str, str]], columns: dict[str, Column], used: np.ndarray
) -> tuple[dict[str, Variable], Table]:
    """Each variable's encoding, learnt from the fitted rows, and its value in every row."""
    fitted = slice(None) if used.all() else used
    variables = {
        key(source, role): Variable.learn(source, columns[source], role, fitted)
        for source, role in needs
    }
    table = {name: each.encode(columns[each.source], False) for name, each in variables.items()}
    return variables, table | {ROWS: np.zeros(len(used))}


def _implied_predictors(family: Family, given: list[Predictor]) -> list[Predictor]:
    """Those that the family has beyond a single formula: its terms again, or constants."""
    if family.predictors is None or family.predictors == len(given):
        return []
    if len(given) > 1:
        raise ValueError(
            f"The {family.name} family takes {family.predictors} formula(s), not {len(given)}."
        )
    implied = given[0] if family.repeats_formula else Predictor(parse("~ 1", []), [])
    return [implied] * (family.predictors - 1)


def _terms(
    predictors: list[Predictor],
    variables: dict[str, Variable],
    rows: Rows,
    family: Family,
    notes: list[str],
) -> list[Term]:
    """Every predictor's terms, with labels that tell the predictors apart."""
    terms, table = [], rows.table
    strata = rows.y[:, -1].astype(np.intp) if predictors[0].parsed.strata else None
    for k, suffix in enumerate(family.suffixes(len(predictors))):
        for term in predictor_terms(*predictors[k][:2], variables, table, k, family, notes, strata):
            names = tuple(name + suffix for name in term.columns)
            terms.append(replace(term, label=term.label + suffix, columns=names))
    return terms


def _warn_of_a_level_for_each_row(terms: list[Term], rows: Rows, family: Family) -> None:
    if not family.quadratic or np.ptp(rows.weights):
        return
    for term in terms:
        is_open = isinstance(term.basis, RandomLevels) and np.isnan(term.lam[0])
        if is_open and term.by is None and term.basis.size == len(rows.y):
            warn(
                f"{term.label} has a level for each row, so the data cannot tell its variance from "
                "the errors', and how the two are shared is arbitrary. Leave it out."
            )


def _complete(
    columns: Mapping[str, Column], bounds: set[str], ignored: np.ndarray, missing: str
) -> np.ndarray:
    """Which rows have every value that they need. Only ``bounds`` may be infinite."""
    complete = np.ones(len(ignored), bool)
    for name, column in columns.items():
        present = (
            ~np.isnan(column.values) if name in bounds else np.isfinite(column.values)
        ) | ignored
        if missing == "raise" and not present.all():
            row = int(np.argmin(present))
            raise ValueError(
                f"{name!r} is missing or not finite in {np.sum(~present)} row(s); the first is row "
                f"{row}, with {column.values[row]} (NaN or infinity). Correct it, or pass "
                "missing='drop' to leave those rows out."
                + " For an interval with no end, write inf, not NaN."
                * (name in bounds)
            )
        complete &= present
    return complete
