"""A study: a model, with the checked and encoded rows that it is fitted to."""

import ast
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgam.bases import splines
from jaxgam.errors import MAX_KNOTS, check_choice, check_size
from jaxgam.families.base import Family
from jaxgam.formula.expressions import Evaluator, called, escape, require_numeric, tree
from jaxgam.formula.frames import Column, Frame, as_factor
from jaxgam.formula.model import Model
from jaxgam.formula.parse import Parsed, parse
from jaxgam.formula.terms import ROWS, Call, Term, key, parametric_term, read_call, smooth_terms
from jaxgam.formula.variables import Encoding, Table, Variable, take

ARRAY_OFFSET = "offset:"  # the key of an offset that was given as an array
THREADED_ROWS = 50_000  # from here on, terms are prepared in threads


class Rows(NamedTuple):
    """Encoded rows."""

    table: Table
    y: np.ndarray
    weights: np.ndarray

    def take(self, rows: Any) -> "Rows":
        return Rows(take(self.table, rows), self.y[rows], self.weights[rows])


@dataclass(frozen=True, eq=False)
class Study:
    """Rows of weight 0 are set aside in ``idle``, so nothing in the model depends on them."""

    formulas: tuple[str, ...]
    response: str
    family: Family
    encoding: Encoding
    model: Model
    offsets: tuple[tuple[str, ...], ...]  # for each predictor, the keys to add
    rows: Rows
    idle: Rows
    complete: np.ndarray  # which rows of the data have no missing value
    live: np.ndarray  # which of the complete rows have positive weight
    notes: tuple[str, ...]
    labels: dict[str, Any]  # columns that could name clusters, strata or folds later

    def offset(self, table: Table) -> np.ndarray:
        """The offsets, of shape (K, n)."""
        return np.stack([sum((table[one] for one in keys), table[ROWS]) for keys in self.offsets])

    def encode(
        self, data: Any, offset: Any = None, *, offsets: bool = True
    ) -> tuple[Table, np.ndarray]:
        """New rows as a table with no NaN in it, and which rows had a missing value."""
        frame = Frame(data)
        keys = dict.fromkeys(one for term in self.model.terms for one in term.keys)
        keys |= dict.fromkeys(one for part in self.offsets for one in part if offsets)
        given = [one for one in keys if one.startswith(ARRAY_OFFSET)]
        if offset is not None and not given:
            raise ValueError("This model was fitted without offset=, so it cannot be given one.")
        if offset is None and ARRAY_OFFSET in keys:
            raise ValueError(
                "This model was fitted with an array as offset=, so new rows need their own: "
                "pass offset=, which may be 0. Or name the offset's column when fitting."
            )
        table = self.encoding.encode(
            frame, [one for one in keys if offset is None or one not in given]
        )
        if offset is not None:
            offset = (
                np.full(len(frame), offset)
                if np.ndim(offset) == 0 and not isinstance(offset, str)
                else offset
            )
            table[given[0]] = Variable("offset", "number").encode(frame.argument(offset, "offset"))
        return fill_missing({**table, ROWS: np.zeros(len(frame))}, self.rows.table)

    def without(self, rows: np.ndarray) -> "Study":
        """The study with some of its fitted rows made idle."""
        if not rows.any():
            return self
        live, whole = self.live.copy(), jax.tree.map(self.in_place, self.rows, self.idle)
        live[live] = ~rows
        return replace(self, rows=whole.take(live), idle=whole.take(~live), live=live)

    def with_stand_ins(self, size: int) -> Model:
        """The model with a penalized basis for each term that has none, of about this size."""
        terms = list(self.model.terms)
        odd = [j for j, term in enumerate(terms) if not term.basis.direct]
        room = size - sum(term.basis.size for term in terms if term.basis.direct)
        for j in odd:
            x, knots = terms[j].covariates(self.rows.table), min(max(room // len(odd), 20), 150)
            term, basis = terms[j], terms[j].basis.stand_in(x, knots)
            terms[j] = replace(term, basis=basis)
            if not term.basis.penalized:
                terms[j] = replace(terms[j], lam=(np.nan,) * len(basis.lam_unit), df=np.nan)
        return Model.of(terms, self.rows.table) if odd else self.model

    def in_place(self, fitted: np.ndarray, idle: Any) -> np.ndarray:
        """Values for the fitted rows and for the idle ones, back in the data's order."""
        if self.live.all():
            return fitted
        values = np.empty((len(self.live), *fitted.shape[1:]))
        values[self.live], values[~self.live] = fitted, idle
        return values


def fill_missing(table: Table, fitted: Table) -> tuple[Table, np.ndarray]:
    """A table with a fitted row's values in place of NaN, and which rows had any."""
    gaps = {name: gap for name, values in table.items() if (gap := np.isnan(values)).any()}
    filled = {name: np.where(gap, fitted[name][0], table[name]) for name, gap in gaps.items()}
    return {**table, **filled}, np.any([np.zeros(len(table[ROWS]), bool), *gaps.values()], axis=0)


def read_study(
    formula: str | Sequence[str],
    frame: Frame,
    family: Family,
    context: Mapping[str, Any],
    weights: Any = None,
    offset: Any = None,
    missing: str = "raise",
    with_response: bool = True,
) -> Study:
    """Parse, evaluate, check and encode. Without a response, y is all 0 and is not checked."""
    check_choice(missing, ("raise", "drop"), "choice for missing")
    formulas = tuple(formula) if isinstance(formula, list | tuple) and formula else (formula,)
    parsed = [parse(one, frame.names) for one in formulas]  # type: ignore[arg-type]
    if with_response and parsed[0].response is None:
        raise ValueError(f"The formula {formulas[0]!r} has no response. Write it as 'y ~ ...'.")
    if any(one.response for one in parsed[1:]):
        raise ValueError("Only the first formula has a response. Write the others as '~ s(x)'.")
    calls = [
        [[read_call(source, context) for source in term] for term in one.terms] for one in parsed
    ]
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

    y, levels = _response([columns[source] for source in outcomes], outcomes, len(frame))
    response = Variable(parsed[0].response, "number").label if outcomes else ""  # type: ignore[arg-type]
    if parsed[0].strata and not family.takes_strata:
        raise ValueError("strata(...) is for the 'cox' family.")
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
            variables[name] = Variable(escape(f"`{offset}`"), "number")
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
        for term in _predictor_terms(parsed[k], calls[k], variables, rows.table, k, family, notes):
            names = tuple(name + suffix for name in term.columns)
            terms.append(replace(term, label=term.label + suffix, columns=names))
    return Study(
        formulas,  # type: ignore[arg-type]
        response,
        family,
        Encoding(variables, evaluator.constants, evaluator.functions),
        _identified(terms, rows.table, notes),
        tuple(map(tuple, offsets)),
        rows,
        everything.take(np.flatnonzero(complete & ~used)),
        complete,
        used[complete],
        tuple(notes),
        frame.labels(),
    )


def _response_sources(response: str | None, family: Family) -> list[str]:
    node = tree(response or "")
    if not isinstance(node, ast.Call) or called(node) not in ("cbind", "Surv"):
        return [response or ""]
    if (
        called(node) == "Surv"
        and family.name not in ("cox", "custom")
        and type(family) is not Family
    ):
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


def _predictor_terms(
    parsed: Parsed,
    calls: list[list[Call]],
    variables: Mapping[str, Variable],
    table: Table,
    predictor: int,
    family: Family,
    notes: list[str],
) -> list[Term]:
    smooth = [term[0] for term in calls if any(call.builder for call in term)]
    products = [term for term in calls if not any(call.builder for call in term)]
    for term in calls:
        if len(term) > 1 and term not in products:
            raise ValueError(
                f"A smooth cannot be multiplied, as in {':'.join(call.label for call in term)}. "
                "Write s(x, by=z)."
            )
    present = {frozenset(call.label for call in term) for term in products}
    for call in smooth:
        by = variables[key(call.by, "by")] if call.by and call.function != "re" else None
        if by and by.categorical and frozenset([by.label]) not in present:
            products.insert(0, [Call(None, ((by.source, "by"),), (), {}, None, by.label)])
            present.add(frozenset([by.label]))
            notes.append(f"{by.label} was added: each level's curve is centred, and needs a mean.")

    def is_factor(call: Call) -> bool:
        return call.function is None and variables[key(*call.needs[0])].categorical

    spanned = intercept = parsed.intercept or not family.has_intercept
    free_smooth = any(call.by is None and call.function != "re" for call in smooth)
    if not intercept and free_smooth and not any(all(map(is_factor, term)) for term in products):
        spanned = intercept = True
        notes.append("The intercept was kept: smooths are centred, and it holds their mean.")
    if not (intercept or products):
        raise ValueError(
            "A predictor needs an intercept or a parametric term. Remove '0 +' or '- 1'."
        )
    terms = [parametric_term([], [], variables, table, predictor)] * intercept
    for term in products:
        # R's rule: a factor drops its first level if the rest of the term is in the model.
        rests = [frozenset(other.label for other in term if other is not call) for call in term]
        full = [rest not in present if rest else not spanned for rest in rests]
        spanned |= all(map(is_factor, term))
        terms.append(parametric_term(term, full, variables, table, predictor))

    if len(calls) == 1 and smooth and smooth[0].function == "lo":  # alone, it is R's loess
        smooth = [smooth[0]._replace(options={"ties": "count", **smooth[0].options})]

    def build(call: Call) -> list[Term]:
        return list(smooth_terms(call, variables, table, predictor))

    return terms + [term for built in in_threads(build, smooth, len(table[ROWS])) for term in built]


def in_threads(function: Any, items: Sequence[Any], rows: int) -> list[Any]:
    """``function`` of each item; NumPy releases the GIL, so threads help with many rows."""
    if rows < THREADED_ROWS or len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        return list(pool.map(function, items))


def _identified(terms: list[Term], table: Table, notes: list[str]) -> Model:
    """The model, with any smooth that repeats another made zero, and notes of what went."""
    labels = [term.label for term in terms]
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise ValueError(f"The formula has {twice} twice, with different options. Keep one.")
    model = Model.of(terms, table)
    for j, (term, span) in enumerate(model):
        dropped = ~model.free[span]
        if term.parametric:
            names = [name for name, gone in zip(term.columns, dropped, strict=True) if gone]
            notes += [f"Dropped {', '.join(names)}: aliased with earlier columns."] * bool(names)
        elif twin := next(
            (one for one in terms[:j] if dropped[1:].any() and _same(term, one, table)), None
        ):
            zero = splines.natural_spline(np.zeros(1))
            terms[j] = replace(term, basis=zero, lam=(), df=np.nan, growable=False)
            notes.append(f"Dropped {term.label}: aliased with {twin.label}, which it repeats.")
        elif dropped[1:].any():
            notes.append(f"Dropped the linear part of {term.label}: aliased with earlier columns.")
    return model if tuple(terms) == model.terms else Model.of(terms, table)


def _same(term: Term, other: Term, table: Table) -> bool:
    """Whether two smooths are of one variable, up to its units."""
    kinds = [
        (type(one.basis), one.predictor, one.by, one.level, len(one.inputs), one.basis.n_lines)
        for one in (term, other)
    ]
    if kinds[0] != kinds[1] or len(term.inputs) != 1:
        return False
    return abs(np.corrcoef(table[term.inputs[0]], table[other.inputs[0]])[0, 1]) > 1 - 1e-12


def with_bases(study: Study) -> Study:
    """The study with a basis for every term, as the direct solver needs."""
    terms = list(study.model.terms)
    for j, term in enumerate(terms):
        if isinstance(term.basis, splines.ExactSplineBasis):
            what = f"Knots of {term.label} for solver='direct'"
            check_size(len(term.basis.knots), MAX_KNOTS, what, "Use 'auto' or 'backfit'.")
            terms[j] = replace(term, basis=splines.natural_spline(term.basis.knots))
        elif not term.basis.direct:
            raise ValueError(
                f"{term.label} has no basis for solver='direct'. Use 'auto' or 'backfit'."
            )
    if tuple(terms) == study.model.terms:
        return study
    return replace(study, model=Model.of(terms, study.rows.table))
