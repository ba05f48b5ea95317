"""Comparing a fit with others: the analysis of deviance, and Nelder's test of additivity."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxgam.bases.parametric import Parametric
from jaxgam.formula.terms import Term
from jaxgam.results import estimates
from jaxgam.results.analysis import Analysis


class ProductTest(NamedTuple):
    """The coefficient of the product of two fitted terms, and its test against zero."""

    estimate: float
    se: float
    p_value: float


def comparable_loss(analysis: Analysis) -> float:
    """The deviance, or −2 × the log-likelihood where the family's parameters would move that."""
    family = analysis.study.family
    moves = family.params and not family.serial
    return -2 * analysis.loglik if moves else analysis.solution.deviance


def anova_table(fits: Sequence[Analysis]) -> pd.DataFrame:
    first = fits[0].study
    if first.family.refreshes:
        raise ValueError("Robust and quantile losses do not compare between fits. Use p_values.")
    for study in (fit.study for fit in fits[1:]):
        if not all(map(np.array_equal, study.rows[1:], first.rows[1:])):
            raise ValueError("The fits must have the same response, rows and weights.")
        if study.family.describe() != first.family.describe():
            raise ValueError("The fits must have the same family and link.")
    loss = np.array([comparable_loss(fit) for fit in fits])
    spare = np.array(
        [fit.df_residual - fit.solution.theta.size * fit.study.family.serial for fit in fits]
    )
    df, drop = -np.diff(spare, prepend=np.nan), -np.diff(loss, prepend=np.nan)
    largest = fits[int(np.argmin(spare))]
    scale = largest.posterior.scale if largest.study.family.serial else largest.scale
    ratio = drop / np.where(np.abs(df) > 1e-6, df, np.nan) / scale
    p = scipy.stats.f.sf(ratio, np.abs(df), largest.uncertainty.reference_df)
    columns = {
        "df_residual": spare,
        "deviance": [fit.solution.deviance for fit in fits],
        "df": df,
        "change": drop,
        "p_value": p,
    }
    return pd.DataFrame(columns, index=["; ".join(fit.study.formulas) for fit in fits])


def product_test(analysis: Analysis, first: str, second: str) -> ProductTest:
    study, labels = (
        analysis.study.with_lam(analysis.solution.lam),
        estimates.labels(analysis.study.model),
    )
    a, b = (study.model.terms[study.model.find(label)] for label in (first, second))
    if a is b or a.predictor != b.predictor or not (a.inputs and b.inputs):
        raise ValueError("The test takes two different terms of one predictor.")
    values = analysis.functionals.terms(study.rows.table, analysis.estimate)
    name = f"{a.label} × {b.label}"
    product = values[:, labels.index(a.label)] * values[:, labels.index(b.label)]
    rows = study.rows._replace(table={**study.rows.table, name: product})
    added = Term(name, a.predictor, (name,), Parametric((None,)), (name,))
    study = replace(study, rows=rows).with_terms([*study.model.terms, added])
    if not study.model.free[-1]:
        raise ValueError(f"{name} is zero or already in the model, so there is no test.")
    wider = Analysis.of(study, analysis.options)
    return ProductTest(estimates.coef(wider)[name], estimates.se(wider)[name], wider.tests[name][0])
