"""Tests that users ask one fit for: of several terms together, and Nelder's test of additivity."""

from dataclasses import replace
from typing import NamedTuple

from jaxgam.bases.parametric import Parametric
from jaxgam.formula.terms import Term
from jaxgam.results import estimates
from jaxgam.results.analysis import Analysis
from jaxgam.results.hypotheses import JointTest
from jaxgam.results.intervals import require_linear
from jaxgam.results.labels import Labels, positions


class ProductTest(NamedTuple):
    """The coefficient of the product of two fitted terms, and its test against zero."""

    estimate: float
    se: float
    p_value: float


def joint_test(analysis: Analysis, labels: Labels) -> JointTest:
    indices = positions(analysis.study, labels)
    if not indices:
        raise ValueError("Give the label of at least one term to test.")
    require_linear(*(analysis.study.model.terms[j] for j in indices))
    return analysis.hypotheses().of_terms(indices)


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
