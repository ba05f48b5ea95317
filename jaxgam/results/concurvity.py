"""How much of each fitted term the others could supply."""

import numpy as np
from scipy import linalg

from jaxgam.errors import check_size
from jaxgam.results.analysis import Analysis
from jaxgam.results.posterior import MAX_COVARIANCE
from jaxgam.results.posterior import posterior as dense_posterior


def concurvity(analysis: Analysis) -> dict[str, float]:
    posterior = analysis.posterior
    if posterior.large:  # this needs the whole of XᵀWX
        size = analysis.study.model.dense_size(None)
        check_size(
            size, MAX_COVARIANCE, "Coefficients for concurvity", "Try a sample of the levels."
        )
        posterior = dense_posterior(analysis.study, analysis.functionals, analysis.solution, False)
    model = posterior.model
    gram, coef = posterior.centred_gram(), posterior.mean[: model.size]
    unit = np.sqrt(np.abs(np.diag(gram))) + 1e-150
    gram, coef = gram / np.outer(unit, unit), coef * unit
    owner = np.full(model.size, -1)
    for j, (term, span) in enumerate(model):
        owner[span] = np.where(model.estimated(j) & bool(term.inputs), j, -1)

    def share(index: int) -> float:
        mine, others = owner == index, (owner != index) & (owner >= 0)
        total = coef[mine] @ gram[np.ix_(mine, mine)] @ coef[mine]
        cross = gram[np.ix_(others, mine)] @ coef[mine]
        block = gram[np.ix_(others, others)] + 1e-10 * np.eye(len(cross))
        supplied = cross @ linalg.lstsq(block, cross, lapack_driver="gelsy")[0]
        return float(np.clip(supplied / total, 0, 1)) if total > 0 else np.nan

    return {term.label: share(j) for j, term in enumerate(model.terms) if term.inputs}
