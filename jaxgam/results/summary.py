"""A fit's summary, as text, as HTML and as data frames."""

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxgam.bases.shaped import ShapedBasis
from jaxgam.families.categorical import Categorical
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust
from jaxgam.results import estimates
from jaxgam.results.analysis import Analysis
from jaxgam.runtime.threads import blas_threads_for

LEAST_P = 2e-16  # a smaller p-value says only that the approximations behind it have run out
COLUMN_WIDTH = 9
_ESCAPES = str.maketrans({"\t": r"\t", "\n": r"\n", "\r": r"\r"})


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.4g}"


def _p_value(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"<{LEAST_P:g}" if value < LEAST_P else f"{value:.2g}"


class _Cells(NamedTuple):
    """A table as text."""

    rows: list[str]
    columns: dict[str, list[str]]

    @classmethod
    def of(cls, table: pd.DataFrame) -> "_Cells":
        """Its empty columns are left out, and edf is first."""
        numbers = dict(zip(table, table.to_numpy(float).T, strict=True))
        shown = [name for name, values in numbers.items() if not np.isnan(values).all()]
        columns = {
            name: list(map(_p_value if name.endswith("p") else _number, numbers[name]))
            for name in sorted(shown, key=lambda name: name != "edf")
        }
        return cls(list(map(str, table.index)), columns)

    def text(self) -> str:
        """As pandas prints it, which would take as long as a small fit."""
        width = max(COLUMN_WIDTH, *map(len, self.rows))
        lines = [row.translate(_ESCAPES).ljust(width) for row in ("", *self.rows)]
        for name, cells in self.columns.items():
            width = max(COLUMN_WIDTH, len(name), 1 + max(map(len, cells)))
            lines = [f"{a} {b:>{width}}" for a, b in zip(lines, (name, *cells), strict=True)]
        return "\n".join(lines)

    def html(self) -> str:
        return pd.DataFrame(self.columns, self.rows).to_html(escape=True)


def _frame(rows: list[str], columns: dict[str, Mapping[str, float]]) -> pd.DataFrame:
    """A table from each column's values by row; the others are NaN."""
    values = [[column.get(row, np.nan) for column in columns.values()] for row in rows]
    return pd.DataFrame(np.reshape(values, (len(rows), len(columns))), rows, list(columns), float)


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Print it, or take the pandas frames ``coefficients``, ``terms``, ``params`` and
    ``variance_components``.
    """

    heading: tuple[str, ...]
    coefficients: pd.DataFrame
    terms: pd.DataFrame
    notes: tuple[str, ...]
    params: pd.DataFrame = field(default_factory=pd.DataFrame)
    variance_components: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _tables(self) -> list[_Cells]:
        tables = self.coefficients, self.terms, self.params, self.variance_components
        return [_Cells.of(one) for one in tables if len(one)]

    def __repr__(self) -> str:
        tables = [table.text() for table in self._tables()]
        return "\n\n".join(["\n".join(self.heading), *tables, "\n".join(self.notes)])

    def _repr_html_(self) -> str:
        heading, notes = ("<br>".join(map(html.escape, one)) for one in (self.heading, self.notes))
        tables = "".join(table.html() for table in self._tables())
        body = f"<p>{heading}</p>{tables}<p>{notes}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def summarise(analysis: Analysis) -> Summary:
    with blas_threads_for(analysis.study.model.dense_size(analysis.study.large)):
        return Summary(
            tuple(_heading(analysis)),
            _coefficient_table(analysis),
            _term_table(analysis),
            tuple(_notes(analysis)),
            _param_table(analysis),
            _variance_table(analysis),
        )


def _heading(analysis: Analysis) -> Iterator[str]:
    study, family, solution = analysis.study, analysis.study.family, analysis.solution
    yield from study.formulas
    yield (
        f"Family {family.describe()}; {analysis.n_rows:,} rows; "
        f"{analysis.status!s} in {solution.n_iter} iterations"
    )
    figures = [
        f"Deviance {solution.deviance:.6g} on {analysis.df_residual:.6g} df "
        f"(null {analysis.null_deviance:.6g})"
    ]
    # A share needs a loss that is 0 for a perfect fit, which −2 × a log-likelihood is not.
    from_zero = family.has_deviance or isinstance(family, Categorical | Quantile)
    if from_zero and analysis.null_deviance > 0:
        figures.append(f"deviance explained {1 - solution.deviance / analysis.null_deviance:.1%}")
    if family.has_scale or not family.params:  # otherwise the parameters say it
        figures.append(f"scale {analysis.scale:.6g}")
    if family.has_likelihood:
        figures.append(f"AIC {analysis.aic:.6g}")
    yield ", ".join(figures)


def _coefficient_table(analysis: Analysis) -> pd.DataFrame:
    coef, se = estimates.coef(analysis), estimates.se(analysis)
    estimate, error = np.array([*coef.values()]), np.array([se.get(name, np.nan) for name in coef])
    with np.errstate(all="ignore"):  # an exact fit has errors of 0
        ratio = estimate / error
    p = 2 * special.stdtr(analysis.uncertainty.reference_df, -np.abs(ratio))
    names = ["estimate", "se", "t" if analysis.study.family.estimates_scale else "z", "p"]
    return pd.DataFrame(np.column_stack([estimate, error, ratio, p]), list(coef), names)


def _term_table(analysis: Analysis) -> pd.DataFrame:
    lams, slopes, tests = estimates.lam(analysis), analysis.slopes, analysis.tests
    columns: dict[str, Mapping[str, float]] = {
        "df": analysis.df,
        "lam": {label: lam for label, lam in lams.items() if np.ndim(lam) == 0},
        "p": {label: p for label, (p, _) in tests.items()},
        "slope": {label: slope for label, (slope, _) in slopes.items()},
        "slope se": {label: se for label, (_, se) in slopes.items()},
        "nonlinear p": {label: p for label, (_, p) in tests.items() if p is not None},
        "edf": analysis.edf,
    }
    return _frame(estimates.labels(analysis.study.model), columns)


def _param_table(analysis: Analysis) -> pd.DataFrame:
    rows, errors = {}, estimates.params_se(analysis)
    for name, values in estimates.params(analysis).items():
        for index in np.ndindex(np.shape(values)):
            label = f"{name}{list(index)}" if index else name
            rows[label] = [np.asarray(one)[index] for one in (values, errors[name])]
    return pd.DataFrame(np.reshape([*rows.values()], (-1, 2)), list(rows), ["estimate", "se"])


def _variance_table(analysis: Analysis) -> pd.DataFrame:
    found = analysis.variance_components
    columns = ["sd", "lower 95%", "upper 95%"]
    return pd.DataFrame(np.reshape([*found.values()], (-1, 3)), list(found), columns)


def _unadjusted_factors(analysis: Analysis) -> Iterator[str]:
    """A note for each factor whose curves an old file centred on their own levels' rows."""
    terms, variables = analysis.study.model.terms, analysis.study.encoding.variables
    common = {term.inputs for term in terms if term.by is None and not term.parametric}
    own = (
        term
        for term in terms
        if term.centred and term.centred_on_level and term.inputs not in common
    )
    for by, inputs in dict.fromkeys((term.by or "", term.inputs) for term in own):
        factor, x = variables[by].label, ", ".join(variables[key].label for key in inputs)
        yield (
            f"Each curve by {factor} is centred on its own rows, so {factor} compares the levels' "
            f"means, not the levels at equal {x}. For that, fit the model again."
        )


def _notes(analysis: Analysis) -> Iterator[str]:
    study, family = analysis.study, analysis.study.family
    stand_ins = analysis.uncertainty.functionals.model
    yield from analysis.notes
    if len(family.levels) == 2:
        yield f"{study.response} is 1 for {family.levels[1]!r}, and 0 for {family.levels[0]!r}."
    if isinstance(family, Robust):
        yield f"{analysis.n_damped} rows have less than half their weight: see robust_weights."
    if not analysis.converged:
        yield f"The fit did not converge. {analysis.status.message}"
    if stand_ins.chosen.any():
        yield f"Smoothness was chosen by {analysis.options.method.upper()}."
    yield from _unadjusted_factors(analysis)
    lams = estimates.lam(analysis)
    for term, stand_in in zip(study.model.terms, stand_ins.terms, strict=True):
        if np.ndim(lams.get(term.label, 0)):
            yield f"{term.label} has lam {', '.join(map(_number, lams[term.label]))}."
        if not term.basis.linear:
            yield f"{term.label} is nonlinear and has no test: use the bootstrap."
        elif isinstance(term.basis, ShapedBasis):
            yield f"The tests and edf of {term.label} respect its shape; its band does not."
        elif stand_in.basis is not term.basis:
            yield f"{term.label} enters the covariance in low rank."
    yield "Standard errors are from the Bayesian covariance."
