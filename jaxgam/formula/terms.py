"""A model's terms, and building them from the calls in a formula."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgam.bases import regression, splines
from jaxgam.bases.base import Basis, Covariates, distinct, scaled
from jaxgam.bases.parametric import Coding, Parametric
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.errors import MAX_COLUMNS, MAX_KNOTS, check_count, check_size, warn
from jaxgam.formula.smooths import Built, check_knots, dense_spline
from jaxgam.formula.variables import Table, Variable


@dataclass(frozen=True, eq=False)
class Term:
    """One term of one predictor."""

    label: str
    predictor: int
    inputs: tuple[str, ...]  # keys of its variables
    basis: Basis
    columns: tuple[str, ...] = ()  # the names of a parametric term's coefficients
    by: str | None = None
    level: int | None = None  # the level of a factor `by` that this term is for
    lam: tuple[float, ...] = ()  # NaN where it is not given
    df: float = math.nan
    growable: bool = False
    pinned: bool = False  # a level's curve with no constant, as a random effect holds its mean
    centred_on_level: bool = False  # a level's curve from a file of version 1 or 2

    @property
    def parametric(self) -> bool:
        return isinstance(self.basis, Parametric)

    @property
    def keys(self) -> tuple[str, ...]:
        return self.inputs if self.by is None else (*self.inputs, self.by)

    @property
    def centred(self) -> bool:
        """Whether its mean belongs to the intercept, or to the level's main effect."""
        has_level = self.by is None or self.level is not None
        return self.basis.has_constant and has_level and not self.pinned

    @property
    def centred_on_all_rows(self) -> bool:
        """Whether it is a level's curve whose plain mean over the rows of every level is 0.

        The factor then compares the levels at the same values of the curve's variables.
        """
        return self.centred and self.level is not None and not self.centred_on_level

    @property
    def shrunk_to_zero(self) -> bool:
        """Whether an infinite lam was given to a term that has no unpenalized part."""
        return not self.basis.n_lines and all(map(math.isinf, self.lam))

    def without_mean(self, table: Table) -> "Term":
        """A level's curve, centred over all the rows and with no constant of its own."""
        return replace(self, basis=self.basis.without_mean(self.covariates(table)), pinned=True)

    def shrunk(self) -> "Term":
        """The term with an open lam on its lines, if it is a smooth that has no df target."""
        smooth = bool(self.lam) or (self.basis.direct and not self.parametric)
        if not smooth or self.basis.selected or not math.isnan(self.df):
            return self
        basis = dense_spline(self.basis).shrunk(kept=int(self.centred or self.pinned))
        return replace(self, basis=basis, lam=self.lam + (math.nan,) * basis.selected)

    def zero(self) -> "Term":
        """The term, fixed at 0."""
        constant = splines.natural_spline(np.zeros(1))
        basis = constant if self.centred else constant.without_mean([np.zeros(1)])
        return replace(self, basis=basis, lam=(), df=math.nan, growable=False)

    def covariates(self, table: Table) -> Covariates:
        """Its variables; the intercept gets a column that only gives the number of rows."""
        return [table[key] for key in self.inputs or (ROWS,)]

    def own_covariates(self, table: Table) -> Covariates:
        """Its variables on the rows of its own level of `by`."""
        rows = slice(None) if self.level is None else table[self.by or ""] == self.level
        return [values[rows] for values in self.covariates(table)]

    def scale(self, table: Table) -> np.ndarray | None:
        """What `by` multiplies each row by."""
        if self.by is None:
            return None
        return table[self.by] if self.level is None else 1.0 * (table[self.by] == self.level)

    def evaluate(self, table: Table, coef: np.ndarray) -> np.ndarray:
        return scaled(self.basis.evaluate(self.covariates(table), coef), self.scale(table))

    def transpose(self, table: Table, values: np.ndarray) -> np.ndarray:
        return self.basis.transpose(self.covariates(table), scaled(values, self.scale(table)))


RANDOM = ("re", "fs")  # the terms whose last variable is a group
ROWS = ""  # the key of a column of zeros that every table has


class Call(NamedTuple):
    """One factor of a term: a variable, or a call such as ``s(x, df=4)``."""

    function: str | None
    needs: tuple[tuple[str, str], ...]  # the source and role of each variable
    arguments: tuple[Any, ...]
    options: dict[str, Any]
    by: str | None
    label: str
    builder: Callable[..., Built] | None = None  # of a smooth
    shrunk: bool = False  # its lines are penalized too
    notes: tuple[str, ...] = ()


def key(source: str, role: str) -> str:
    """Where a variable is in a table. The same column may be a number and a group."""
    return f"{role}:{source}" if role in ("group", "by") else source


def _build(builder: Any, call: Call, x: Any) -> Any:
    try:
        return builder(x, *call.arguments, **call.options)
    except (ValueError, TypeError, IndexError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In {call.label}: {error}") from error


def smooth_terms(
    call: Call, variables: Mapping[str, Variable], table: Table, predictor: int
) -> Iterator[Term]:
    """The term for a call, or one for each level of its factor ``by``."""
    inputs = tuple(key(*need) for need in call.needs if need[1] != "by")
    by = key(call.by, "by") if call.by else None
    x = [table[one] for one in inputs]
    name = f"{call.label}:{variables[by].label}" if by else call.label
    levels = variables[by].levels if by else ()
    check_size(len(levels), 1000, f"Levels of by= in {name}", "Use gam_many(..., by=).")
    for level in range(len(levels)) if levels else [None]:
        # A random effect needs every code; a smooth takes its knots from its own rows.
        whole = level is None or by is None or call.function in RANDOM
        built = _build(
            call.builder,
            call,
            x if whole else [one[table[by or ""] == level] for one in x],
        )
        term = Term(
            name if level is None else f"{name}[{levels[level]}]",
            predictor,
            inputs,
            built.basis if by is None and built.df is None else dense_spline(built.basis),
            by=by,
            level=level,
        )
        term = _with_smoothness(term, built)
        yield term.shrunk() if call.shrunk else term


def _with_smoothness(term: Term, built: Built) -> Term:
    basis, lam, df = term.basis, built.lam, built.df
    count = len(basis.lam_unit)
    if lam is not None and df is not None:
        raise ValueError(f"{term.label} has both df and lam. Give one of them.")
    if basis.size == 1 and term.centred:
        warn(f"{term.label} is zero: its variable is constant, with only one distinct value.")
    if lam is not None:
        lam = np.asarray(lam)
        if lam.dtype.kind not in "fiu" or not np.all(lam >= 0) or lam.size not in (1, count or 1):
            raise ValueError(
                f"lam for {term.label} must be {count or 1} number(s) ≥ 0, not {built.lam!r}."
            )
    elif df is not None and basis.direct and not basis.n_lines - 1 < df < basis.size - 1:
        lam, df = np.inf if df < basis.size - 1 else 0.0, None
    elif df is not None and basis.penalized and df <= basis.n_lines - 1:
        lam, df = np.inf, None
    values = np.resize(np.nan if lam is None else lam, count).astype(float)
    target = math.nan if df is None or not count else float(df)
    return replace(term, lam=tuple(map(float, values)), df=target, growable=built.growable)


def parametric_term(
    calls: list[Call],
    full: list[bool],
    variables: Mapping[str, Variable],
    table: Table,
    predictor: int,
) -> Term:
    """A product of variables. ``full`` marks the factors that keep their first level."""
    inputs = tuple(key(*call.needs[0]) for call in calls)
    name = ":".join(call.label for call in calls) or "Intercept"
    codings: list[Coding] = []
    names = []
    for call, keep, one in zip(calls, full, inputs, strict=True):
        levels = variables[one].levels
        if call.function:
            codings.append(basis := _build(REGRESSION_BUILDERS[call.function], call, table[one]))
            names.append([f"{call.label}[{j + 1}]" for j in range(basis.size)])
        elif variables[one].categorical:
            keep = keep or len(levels) == 1
            codings.append(tuple(range(not keep, len(levels))))
            names.append(
                [f"{call.label}[{'' if keep else 'T.'}{level}]" for level in levels[not keep :]]
            )
        else:
            codings.append(None)
            names.append([call.label])
    size = math.prod(map(len, names))
    check_size(
        size, MAX_COLUMNS, f"Columns for the levels of {name}", "Use re(...) for a large factor."
    )
    columns = tuple(":".join(parts[::-1]) or name for parts in product(*names[::-1]))
    return Term(name, predictor, inputs, Parametric(tuple(codings)), columns)


def _breaks(x: np.ndarray, inner: int | None, knots: ArrayLike | None) -> np.ndarray:
    """The ends of x, with the given knots or ``inner`` quantiles between them."""
    if x.min() == x.max():
        raise ValueError("its variable is constant.")
    if knots is None:
        check_size(inner or 0, MAX_KNOTS, "Knots", "Use a smaller df.")
        return distinct(np.quantile(x, np.linspace(0, 1, (inner or 0) + 2)))
    knots = check_knots(knots)
    if knots.size and (knots[0] < x.min() or knots[-1] > x.max()):
        raise ValueError(f"knots must lie within the data's range, {x.min():g} to {x.max():g}.")
    return distinct(np.append(knots, [x.min(), x.max()]))


def _b_spline(
    x: np.ndarray, df: int | None = None, *, knots: ArrayLike | None = None, degree: int = 3
) -> PiecewiseBasis:
    degree = check_count(degree, "degree", 0)
    check_size(degree, 20, "degree", "Add knots instead.")
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both.")
    breaks = _breaks(
        x, None if df is None else check_count(df, "df", max(degree, 1)) - degree, knots
    )
    if degree == 0 and len(breaks) == 2:
        raise ValueError("degree 0 needs knots or df.")
    return regression.b_spline(breaks, degree)


def _natural(
    x: np.ndarray, df: int | None = None, *, knots: ArrayLike | None = None
) -> PiecewiseBasis:
    if (df is None) == (knots is None):
        raise ValueError("give either df or knots.")
    inner = None if df is None else check_count(df, "df") - 1
    return regression.natural_regression_spline(_breaks(x, inner, knots))


def _polynomial(x: np.ndarray, degree: int = 1, *, raw: bool = False) -> PiecewiseBasis:
    check_size(check_count(degree, "degree"), 20, "degree", "Use a spline instead.")
    if len(distinct(x)) <= degree:
        raise ValueError(f"degree {degree} needs more than {degree} distinct values.")
    return regression.polynomial(x, int(degree), raw)


REGRESSION_BUILDERS: dict[str, Callable[..., PiecewiseBasis]] = {
    "bs": _b_spline,
    "ns": _natural,
    "poly": _polynomial,
}
