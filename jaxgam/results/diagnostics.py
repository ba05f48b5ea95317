"""Residuals, influence and concurvity. A row of weight 0 gets 0 for each."""

import numpy as np
from scipy import linalg, special

from jaxgam.bases.base import blocks
from jaxgam.errors import check_choice, check_size
from jaxgam.estimation import distribution
from jaxgam.families.base import by_row
from jaxgam.families.resistant import base_of
from jaxgam.formula.variables import Table, take
from jaxgam.results.analysis import Analysis
from jaxgam.results.posterior import MAX_COVARIANCE
from jaxgam.results.posterior import posterior as dense_posterior

RANK_DRAWS = 200  # responses drawn for a quantile residual, where the family has no cdf
BLOCK_ROWS = 4096
JUMP = 1e-6  # below a value at which the cdf may jump, to find the foot of that jump


def residuals(analysis: Analysis, type: str = "deviance", seed: int = 0) -> np.ndarray:
    check_choice(type, ("deviance", "pearson", "response", "working", "quantile"), "type")
    study, solution = analysis.study, analysis.solution
    _, y, prior = study.rows
    if type == "response":
        mean = analysis.means(solution.eta)
        if mean.shape != y.shape:
            raise ValueError("This family's mean is not shaped like y. Use type='pearson'.")
        values = y - mean
    elif study.family.serial and type in ("deviance", "quantile"):
        values = analysis.filter.apply(y - solution.eta[0])
        values /= np.sqrt(analysis.posterior.scale) if type == "quantile" else 1
    elif type == "quantile":
        values = _quantile_residuals(analysis, seed)
    elif type == "deviance" and study.family.has_deviance:
        rows = distribution.deviances(study.family, solution.params, solution.eta, y, prior)
        values = np.sign(y - analysis.means(solution.eta)) * np.sqrt(np.maximum(rows, 0))
    else:
        weights = working_weights(analysis)
        values = by_row(solution.score / (weights if type == "working" else np.sqrt(weights)))
    return study.in_place(values, 0)


def working_weights(analysis: Analysis) -> np.ndarray:
    """The expected information where it is known, else the observed made positive."""
    weights = analysis.posterior.design.weights
    if analysis.study.family.has_expected or np.all(weights > 0):
        return np.maximum(weights, 1e-300)
    return np.broadcast_to(np.abs(weights.mean(axis=1, keepdims=True)), weights.shape)


def _quantile_residuals(analysis: Analysis, seed: int) -> np.ndarray:
    family, solution, y = analysis.study.family, analysis.solution, analysis.study.rows.y
    if family.has_cdf:
        below, above = _chances(analysis)
    else:  # the rank of y among responses drawn from the model
        model = family, solution.theta, analysis.scale, solution.eta[None], analysis.study.rows
        seeds = np.arange(RANK_DRAWS * seed, RANK_DRAWS * (seed + 1))[:, None]
        draws = np.concatenate([distribution.responses(*model, each) for each in seeds])
        below, above = np.array([np.sum(draws < y, 0), np.sum(draws <= y, 0) + 1]) / (
            RANK_DRAWS + 1
        )
    uniform = below + (above - below) * np.random.default_rng(seed).random(below.shape)
    return special.ndtri(np.clip(uniform, 1e-16, 1 - 1e-16))


def _chances(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The chances of a response below what each row shows, and of one up to it.

    A row of several columns is censored if its likelihood is the chance of a range: above or
    below its first column, or between its first two. Any other is exact, at its first column.
    """
    family, solution, (_, y, prior) = analysis.study.family, analysis.solution, analysis.study.rows
    model = family, solution.params, analysis.scale, solution.eta

    def up_to(values: np.ndarray) -> np.ndarray:
        found = distribution.chances(*model, values, prior)
        return np.select([values == np.inf, values == -np.inf], [1, 0], found)

    first = y if y.ndim == 1 else y[:, 0]
    jump = JUMP * (family.discrete | (first == np.round(np.nan_to_num(first))))
    below, above = np.nan_to_num(up_to(first - jump)), up_to(first)
    if y.ndim == 1:
        return below, above
    own = np.exp(distribution.log_densities(base_of(family), *model[1:], y, np.ones(len(y))))
    ranges = [(above, up_to(y[:, 1])), (above, np.ones(len(y))), (np.zeros(len(y)), above)]
    matches = [np.isclose(own, high - low, 1e-6, 1e-14) for low, high in ranges]
    lows, highs = zip(*ranges, strict=True)
    return np.select(matches, lows, below), np.select(matches, highs, above)


def leverage(analysis: Analysis) -> np.ndarray:
    posterior, table = analysis.posterior, analysis.study.rows.table
    factor, weights = posterior.unreported_root, posterior.design.weights
    if analysis.study.family.serial:
        return analysis.study.in_place(_serial_leverage(analysis), 0)

    def variances(some: Table) -> np.ndarray:
        shared = np.sum(posterior.model.evaluate(some, factor) ** 2, -1)
        return shared + posterior.uncertainty.own_variances(some)

    parts = [variances(take(table, rows)) for rows in blocks(weights.shape[1], BLOCK_ROWS)]
    return analysis.study.in_place(by_row(weights * np.hstack(parts)), 0)


def _serial_leverage(analysis: Analysis) -> np.ndarray:
    """That of each row's innovation."""
    posterior, table, filter = analysis.posterior, analysis.study.rows.table, analysis.filter
    hat = np.sum(
        filter.apply(posterior.model.evaluate(table, posterior.unreported_root)[0]) ** 2, 1
    )
    if own := posterior.uncertainty.own:
        rows = own.rows(posterior.model, table)
        carried = rows[filter.previous].multiply(filter.carried[:, None])
        hat += own.variances((rows.multiply(filter.own[:, None]) - carried).tocsr())
    return hat


def cooks_distance(analysis: Analysis) -> np.ndarray:
    hat = leverage(analysis)
    spread = analysis.scale * analysis.posterior.edf.sum() * (1 - hat) ** 2
    if analysis.study.family.serial:
        return residuals(analysis, "deviance") ** 2 / analysis.filter.unit * hat / spread
    return residuals(analysis, "pearson") ** 2 * hat / spread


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
