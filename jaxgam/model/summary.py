"""A fit's summary, as text, as HTML and as data frames."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from jaxgam.bases.shaped import ShapedBasis
from jaxgam.families.resistant import Robust
from jaxgam.model.diagnostics import Diagnosed


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Print it, or take the pandas frames ``coefficients`` and ``terms``."""

    heading: tuple[str, ...]
    coefficients: pd.DataFrame
    terms: pd.DataFrame
    notes: tuple[str, ...]

    def _tables(self) -> list[pd.DataFrame]:
        def shown(column: pd.Series) -> pd.Series:
            digits = 2 if str(column.name).endswith("p") else 4
            return column.map(lambda value: "" if np.isnan(value) else f"{value:.{digits}g}")

        return [
            one.dropna(axis=1, how="all").apply(shown)
            for one in (self.coefficients, self.terms)
            if len(one)
        ]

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
        """The coefficients, each term's df and tests, and how the fit ended.

        A smooth's ``slope`` is its linear coefficient, and ``nonlinear p`` tests the rest.
        """
        study, family, whole = self._study, self._study.family, self._posterior
        coefficients = pd.DataFrame({"estimate": self.coef, "se": self.se}, dtype=float)
        ratio = coefficients["estimate"] / coefficients["se"]
        coefficients["t" if family.has_scale else "z"] = ratio
        coefficients["p"] = 2 * stats.t.sf(np.abs(ratio), whole.reference_df)
        lams = self.lam
        slopes = {
            term.label: self._slope(j)
            for j, term in enumerate(study.model.terms)
            if not term.parametric
            and len(term.inputs) == 1
            and term.basis.n_lines == 2
            and term.basis.linear
        }
        columns = {
            "df": self.df,
            "lam": {label: lam for label, lam in lams.items() if np.ndim(lam) == 0},
            "p": self.p_values,
            "slope": {label: pair[0] for label, pair in slopes.items()},
            "slope se": {label: pair[1] for label, pair in slopes.items()},
            "nonlinear p": self.nonlinear_p_values,
        }
        terms = pd.DataFrame(columns, index=self.terms, dtype=float)
        fit = (
            f"Deviance {self.deviance:.6g} on {self.df_residual:.6g} df "
            f"(null {self.null_deviance:.6g})"
        )
        aic = {"AIC": self.aic} if family.has_likelihood else {}
        figures = {"scale": self.scale, **aic, **self.params}
        heading = (
            *study.formulas,
            f"Family {family.describe()}; {len(study.rows.y):,} rows; "
            f"{self.status!s} in {self.n_iter} iterations",
            ", ".join(
                [
                    fit,
                    *(
                        f"{k} {v:.6g}" if np.ndim(v) == 0 else f"{k} {np.round(v, 4)}"
                        for k, v in figures.items()
                    ),
                ]
            ),
        )
        notes = list(study.notes)
        if len(family.levels) == 2:
            notes.append(
                f"{study.response} is 1 for {family.levels[1]!r}, and 0 for {family.levels[0]!r}."
            )
        if isinstance(family, Robust):
            count = np.sum(self.robust_weights[study.live] < 0.5)
            notes.append(f"{count} rows have less than half their weight: see robust_weights.")
        if not self.converged:
            notes.append(f"The fit did not converge. {self.status.message}")
        if whole.chosen.any():
            notes.append(f"Smoothness was chosen by {self._options.method.upper()}.")
        for term, stand_in in zip(study.model.terms, whole.model.terms, strict=True):
            if np.ndim(lams.get(term.label, 0)):
                values = ", ".join(f"{one:.4g}" for one in lams[term.label])
                notes.append(f"{term.label} has lam {values}.")
            if not term.basis.linear:
                notes.append(f"{term.label} is nonlinear and has no test: use the bootstrap.")
            elif stand_in.basis is not term.basis:
                form = "without its shape" if isinstance(term.basis, ShapedBasis) else "in low rank"
                notes.append(f"{term.label} enters the covariance {form}.")
        notes.append("Standard errors are from the Bayesian covariance.")
        return Summary(heading, coefficients, terms, tuple(notes))
