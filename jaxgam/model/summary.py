"""A fit's summary, as text, as HTML and as data frames."""

import html
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from jaxgam.bases.shaped import ShapedBasis
from jaxgam.families.categorical import Categorical
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust
from jaxgam.model.diagnostics import Diagnosed

LEAST_P = 2e-16  # a smaller p-value says only that the approximations behind it have run out


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.4g}"


def _p_value(value: float) -> str:
    if np.isnan(value):
        return ""
    return f"<{LEAST_P:g}" if value < LEAST_P else f"{value:.2g}"


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text, without its empty columns, and with edf first."""
    names = sorted(table.dropna(axis=1, how="all"), key=lambda name: name != "edf")
    return pd.DataFrame(
        {name: table[name].map(_p_value if name.endswith("p") else _number) for name in names}
    )


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Print it, or take the pandas frames ``coefficients``, ``terms`` and ``params``."""

    heading: tuple[str, ...]
    coefficients: pd.DataFrame
    terms: pd.DataFrame
    notes: tuple[str, ...]
    params: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _tables(self) -> list[pd.DataFrame]:
        return [_shown(one) for one in (self.coefficients, self.terms, self.params) if len(one)]

    def __repr__(self) -> str:
        tables = [table.to_string(col_space=9) for table in self._tables()]
        return "\n\n".join(["\n".join(self.heading), *tables, "\n".join(self.notes)])

    def _repr_html_(self) -> str:
        heading, notes = ("<br>".join(map(html.escape, one)) for one in (self.heading, self.notes))
        tables = "".join(table.to_html(escape=True) for table in self._tables())
        body = f"<p>{heading}</p>{tables}<p>{notes}</p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


class Summarised(Diagnosed):
    def __repr__(self) -> str:
        formulas = "; ".join(self._study.formulas)
        return f"<Fit {formulas}: {self._study.family.describe()}, {self.status!s}>"

    def summary(self) -> Summary:
        """The coefficients, each term's edf and tests, the family's parameters, and notes.

        A smooth's ``slope`` is its linear coefficient, and ``nonlinear p`` tests the rest.
        """
        return Summary(
            tuple(self._heading()),
            self._coefficient_table(),
            self._term_table(),
            tuple(self._summary_notes()),
            self._param_table(),
        )

    def _heading(self) -> Iterator[str]:
        study, family = self._study, self._study.family
        yield from study.formulas
        yield (
            f"Family {family.describe()}; {len(study.rows.y):,} rows; "
            f"{self.status!s} in {self.n_iter} iterations"
        )
        figures = [
            f"Deviance {self.deviance:.6g} on {self.df_residual:.6g} df "
            f"(null {self.null_deviance:.6g})"
        ]
        # A share needs a loss that is 0 for a perfect fit, which −2 × a log-likelihood is not.
        from_zero = family.has_deviance or isinstance(family, Categorical | Quantile)
        if from_zero and self.null_deviance > 0:
            figures.append(f"deviance explained {1 - self.deviance / self.null_deviance:.1%}")
        if family.has_scale or not self.params:  # otherwise the parameters say it
            figures.append(f"scale {self.scale:.6g}")
        if family.has_likelihood:
            figures.append(f"AIC {self.aic:.6g}")
        yield ", ".join(figures)

    def _coefficient_table(self) -> pd.DataFrame:
        table = pd.DataFrame({"estimate": self.coef, "se": self.se}, dtype=float)
        ratio = table["estimate"] / table["se"]
        table["t" if self._study.family.estimates_scale else "z"] = ratio
        table["p"] = 2 * stats.t.sf(np.abs(ratio), self._posterior.reference_df)
        return table

    def _term_table(self) -> pd.DataFrame:
        slopes = {
            term.label: self._slope(j)
            for j, term in enumerate(self._study.model.terms)
            if not term.parametric
            and len(term.inputs) == 1
            and term.basis.n_lines == 2
            and term.basis.linear
        }
        columns = {
            "df": self.df,
            "lam": {label: lam for label, lam in self.lam.items() if np.ndim(lam) == 0},
            "p": self.p_values,
            "slope": {label: pair[0] for label, pair in slopes.items()},
            "slope se": {label: pair[1] for label, pair in slopes.items()},
            "nonlinear p": self.nonlinear_p_values,
            "edf": self.edf,
        }
        return pd.DataFrame(columns, index=self.terms, dtype=float)

    def _param_table(self) -> pd.DataFrame:
        rows, errors = {}, self.params_se
        for name, values in self.params.items():
            for index in np.ndindex(np.shape(values)):
                label = f"{name}{list(index)}" if index else name
                rows[label] = [np.asarray(one)[index] for one in (values, errors[name])]
        return pd.DataFrame.from_dict(rows, "index", float, ["estimate", "se"])

    def _summary_notes(self) -> Iterator[str]:
        study, family, whole = self._study, self._study.family, self._posterior
        yield from self.notes
        if len(family.levels) == 2:
            yield f"{study.response} is 1 for {family.levels[1]!r}, and 0 for {family.levels[0]!r}."
        if isinstance(family, Robust):
            count = np.sum(self.robust_weights[study.live] < 0.5)
            yield f"{count} rows have less than half their weight: see robust_weights."
        if not self.converged:
            yield f"The fit did not converge. {self.status.message}"
        if whole.chosen.any():
            yield f"Smoothness was chosen by {self._options.method.upper()}."
        lams = self.lam
        for term, stand_in in zip(study.model.terms, whole.model.terms, strict=True):
            if np.ndim(lams.get(term.label, 0)):
                yield f"{term.label} has lam {', '.join(map(_number, lams[term.label]))}."
            if not term.basis.linear:
                yield f"{term.label} is nonlinear and has no test: use the bootstrap."
            elif isinstance(term.basis, ShapedBasis):
                yield f"The tests and edf of {term.label} respect its shape; its band does not."
            elif stand_in.basis is not term.basis:
                yield f"{term.label} enters the covariance in low rank."
        yield "Standard errors are from the Bayesian covariance."
