"""How resampling reaches a random effect, whose levels would otherwise absorb it.

Where each level lies within one cluster, it moves with that cluster. Any other random effect, such
as one crossed with the clusters, is redrawn from its fitted distribution.
"""

import numpy as np

from jaxgam.bases.random import ByLevel
from jaxgam.formula.study import Study
from jaxgam.results.analysis import Analysis
from jaxgam.results.new_levels import coefficient_variances
from jaxgam.results.posterior import MAX_COVARIANCE

Effects = dict[int, np.ndarray]  # by the position of a term: (replicates, coefficients)


def random_terms(analysis: Analysis) -> list[int]:
    """The positions of the random effects. One with no penalty is as good as a fixed factor."""
    model, lam = analysis.study.model, analysis.solution.lam
    return [
        j
        for j, term in enumerate(model.terms)
        if isinstance(term.basis, ByLevel) and np.all(lam[model.slots[j]] > 0)
    ]


def owners(study: Study, index: int, unit: np.ndarray) -> np.ndarray | None:
    """The cluster of each coefficient of a term; None if some level spans several."""
    term = study.model.terms[index]
    assert isinstance(term.basis, ByLevel)
    level, owner = study.rows.table[term.inputs[-1]].astype(int), np.zeros(term.basis.levels, int)
    owner[level] = unit
    return np.repeat(owner, term.basis.width) if np.array_equal(owner[level], unit) else None


def spreads(analysis: Analysis, terms: tuple[int, ...]) -> dict[int, np.ndarray]:
    """The standard deviation of each coefficient of these random terms."""
    study, solution = analysis.study, analysis.solution
    if not (terms and study.family.has_scale):
        scale = 1.0
    elif study.model.dense_size(study.large) <= MAX_COVARIANCE:
        scale = analysis.posterior.scale
    else:
        scale = solution.deviance / (analysis.n_rows - 1 - sum(analysis.df.values()))

    def spread(index: int) -> np.ndarray:
        variances = coefficient_variances(analysis, index, scale)
        return np.resize(np.sqrt(variances), study.model.terms[index].basis.size)

    return {j: spread(j) for j in terms}


def at_rows(study: Study, effects: Effects) -> np.ndarray:
    """What some levels' effects add to the predictors: (replicates, K, n)."""
    count = len(next(iter(effects.values())))
    eta = np.zeros((count, study.model.n_predictors, len(study.rows.y)))
    for index, own in effects.items():
        term = study.model.terms[index]
        eta[:, term.predictor] += term.evaluate(study.rows.table, own.T).T
    return eta
