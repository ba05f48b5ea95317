"""A fit's residuals of each type. A row of weight 0 gets 0."""

import numpy as np
from scipy import special

from jaxgam.bases.base import blocks
from jaxgam.errors import check_choice
from jaxgam.estimation import distribution
from jaxgam.families.base import Family, by_row
from jaxgam.families.categorical import Categorical, Multinomial
from jaxgam.families.cox import PartialLikelihood
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import base_of
from jaxgam.families.two_predictors import GaussianLocationScale, ZeroInflatedPoisson
from jaxgam.results import weights as row_weights
from jaxgam.results.analysis import Analysis

RANK_DRAWS = 200  # responses drawn for a quantile residual, where the family has no cdf
MOMENT_DRAWS, BLOCK_ROWS = 4000, 256  # and for a Pearson residual, where it has no variance
JUMP = 1e-6  # below a value at which the cdf may jump, to find the foot of that jump
LINEAR = 1e-6  # the relative error within which a score counts as linear in the response


def residuals(analysis: Analysis, type: str = "deviance", seed: int = 0) -> np.ndarray:
    by_type = {
        "deviance": _deviance,
        "pearson": _pearson,
        "response": _response,
        "working": _working,
        "quantile": lambda analysis: _quantile(analysis, seed),
    }
    check_choice(type, by_type, "type")
    return analysis.study.in_place(by_type[type](analysis), 0)


def working_weights(analysis: Analysis) -> np.ndarray:
    """The expected information where it is known, else the observed made positive."""
    weights, family = analysis.posterior.design.weights, analysis.study.family
    if family.has_expected or family.concave or np.all(weights > 0):
        return np.maximum(weights, 1e-300)
    return np.broadcast_to(np.abs(weights.mean(axis=1, keepdims=True)), weights.shape)


def _working(analysis: Analysis) -> np.ndarray:
    return by_row(analysis.solution.score / working_weights(analysis))


def _response(analysis: Analysis) -> np.ndarray:
    """For a partial likelihood, the events less those expected: the martingale residuals."""
    family, (_, y, prior) = base_of(analysis.study.family), analysis.study.rows
    if isinstance(family, PartialLikelihood):
        return analysis.solution.score[0] / prior
    mean = analysis.means(analysis.solution.eta)
    if isinstance(family, Categorical):
        return (y[:, None] == np.arange(mean.shape[1])) - mean
    if mean.shape != y.shape:
        raise ValueError("This family's mean is not shaped like y. Use type='deviance'.")
    return y - mean


def _events(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Each row's events under a partial likelihood, and the number expected."""
    family = analysis.study.family
    assert isinstance(family, PartialLikelihood)
    events = analysis.study.rows.y[:, family.event]
    return events, np.maximum(events - _response(analysis), 0)


def _deviance(analysis: Analysis) -> np.ndarray:
    """The signed root of twice the log-likelihood's shortfall from the row's own greatest."""
    family, solution = base_of(analysis.study.family), analysis.solution
    _, y, prior = analysis.study.rows
    fit = family, solution.params, solution.eta, y, prior
    if family.serial:
        return analysis.filter.apply(y - solution.eta[0])
    if isinstance(family, PartialLikelihood):
        events, expected = _events(analysis)
        signs, deviances = events - expected, 2 * prior * special.kl_div(events, expected)
    elif isinstance(family, Multinomial):  # positive where the likeliest category is the row's own
        signs = (analysis.means(solution.eta).argmax(axis=1) == y) - 0.5
        deviances = distribution.deviances(*fit)
    elif isinstance(family, Categorical):
        signs, deviances = solution.score[0], distribution.deviances(*fit)
    elif isinstance(family, ZeroInflatedPoisson):  # saturated, it has no extra zeros
        greatest = special.xlogy(y, y) - y - special.gammaln(y + 1)
        signs, deviances = _response(analysis), distribution.deviances(*fit) + 2 * prior * greatest
    elif isinstance(family, Quantile) or type(family).saturated is not Family.saturated:
        signs, deviances = _response(analysis), distribution.deviances(*fit)
    else:
        signs, deviances = distribution.searched_deviances(*fit)
    return np.where(signs < 0, -1, 1) * np.sqrt(np.maximum(deviances, 0))


def _pearson(analysis: Analysis) -> np.ndarray:
    """The response less its mean, over its standard deviation for φ = 1."""
    family, solution = base_of(analysis.study.family), analysis.solution
    _, y, prior = analysis.study.rows
    if isinstance(family, Quantile):
        raise ValueError(
            "A quantile fit has no mean or variance. Use type='deviance' or 'response'."
        )
    if isinstance(family, GaussianLocationScale):  # the second column is of the squared error
        standardised = _response(analysis) * np.exp(-solution.eta[1])
        return np.sqrt(prior)[:, None] * np.c_[standardised, (standardised**2 - 1) / np.sqrt(2)]
    if isinstance(family, PartialLikelihood):
        events, mean = _events(analysis)
        errors, variance = events - mean, mean * (1 - mean * family.matched)
    elif isinstance(family, Multinomial):  # a column for each category but the first
        mean, prior = analysis.means(solution.eta)[:, 1:], prior[:, None]
        errors, variance = _response(analysis)[:, 1:], mean * (1 - mean)
    elif isinstance(family, Categorical):  # of the categories' numbers
        chances = analysis.means(solution.eta)
        numbers = np.arange(chances.shape[1])
        mean = chances @ numbers
        errors, variance = y - mean, np.sum(chances * (numbers - mean[:, None]) ** 2, 1)
    elif family.is_users:
        errors, variance = _moments_by_score(analysis) or _moments_by_draws(analysis)
    else:
        errors = _response(analysis)
        variance = distribution.variances(family, solution.params, solution.eta)
        if np.isinf(variance).all():
            raise ValueError("The fitted distribution has no variance. Use type='quantile'.")
    return errors * np.sqrt(prior / np.where(variance > 0, variance, np.inf))


def _moments_by_score(analysis: Analysis) -> tuple[np.ndarray, np.ndarray] | None:
    """The errors and variances, if the score is linear in y, as in an exponential family."""
    solution, y = analysis.solution, analysis.study.rows.y
    if y.ndim > 1:
        return None
    fit = base_of(analysis.study.family), solution.params, solution.eta

    def at(values: np.ndarray) -> np.ndarray:
        """The first predictor's score and observed information."""
        return distribution.scores(*fit, values, np.ones(len(y)))[:, 0]

    score, farthest = at(y)[0], np.where(y - y.min() > y.max() - y, y.min(), y.max())
    with np.errstate(all="ignore"):
        slope = (at(farthest)[0] - score) / (farthest - y)
        for other in (np.roll(y, 1), (y + farthest) / 2):
            line = score + slope * (other - y)
            if not np.allclose(at(other)[0], line, LINEAR, LINEAR * np.abs(score).mean()):
                return None
        errors = score / slope
        variance = at(y - errors)[1] / slope**2
    return (errors, variance) if np.all(variance > 0) else None


def _moments_by_draws(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    family, solution, y = base_of(analysis.study.family), analysis.solution, analysis.study.rows.y
    if y.ndim > 1 or not family._sample:
        raise ValueError(
            "Pearson residuals need the mean and variance of a response of one column. For this "
            "likelihood, give jg.Family(..., sample=), or use type='deviance' or 'quantile'."
        )
    mean, variance = np.empty((2, len(y)))
    for rows in blocks(len(y), BLOCK_ROWS):
        eta = np.repeat(solution.eta[:, rows, None], MOMENT_DRAWS, axis=2)
        draws = distribution.draws(family, solution.theta[None], 1.0, eta, 1.0, rows.start)
        mean[rows], variance[rows] = draws.mean(axis=-1), draws.var(axis=-1)
    return y - mean, variance


def _quantile(analysis: Analysis, seed: int) -> np.ndarray:
    """Dunn and Smyth's (1996), randomised within any jump of the distribution function."""
    study = analysis.study
    if study.family.serial:
        return _deviance(analysis) / np.sqrt(analysis.posterior.scale)
    if study.family.has_cdf:
        below, above = _chances(analysis)
    elif base_of(study.family).is_users or type(base_of(study.family)).sample is not Family.sample:
        below, above = _ranks(analysis, seed)
    else:
        raise ValueError(
            f"The {study.family.name} family has no distribution function, which quantile "
            "residuals need. Use type='deviance'."
        )
    uniform = below + (above - below) * np.random.default_rng(seed).random(below.shape)
    return special.ndtri(np.clip(uniform, 1e-16, 1 - 1e-16))


def _ranks(analysis: Analysis, seed: int) -> np.ndarray:
    """`_chances`, from the rank of y among responses that are drawn from the model."""
    study, solution, y = analysis.study, analysis.solution, analysis.study.rows.y
    model = study.family, solution.theta, analysis.scale, solution.eta[None], study.rows
    seeds = np.arange(RANK_DRAWS * seed, RANK_DRAWS * (seed + 1))[:, None]
    draws = np.concatenate([distribution.responses(*model, each) for each in seeds])
    return np.array([np.sum(draws < y, 0), np.sum(draws <= y, 0) + 1]) / (RANK_DRAWS + 1)


def _chances(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """The chances of a response below what each row shows, and of one up to it.

    A row of several columns is censored if its likelihood is the chance of a range: above or
    below its first column, or between its first two. Any other is exact, at its first column.
    """
    family, solution, y = analysis.study.family, analysis.solution, analysis.study.rows.y
    prior = row_weights.of_distributions(analysis.study)
    model = family, solution.params, analysis.scale, solution.eta

    def up_to(values: np.ndarray) -> np.ndarray:
        found = distribution.chances(*model, values, prior)
        return np.select([values == np.inf, values == -np.inf], [1, 0], found)

    first = y if y.ndim == 1 else y[:, 0]
    jump = JUMP * (family.discrete | (first == np.round(np.nan_to_num(first))))
    below, above = np.nan_to_num(up_to(first - jump / prior)), up_to(first)
    if y.ndim == 1:
        return below, above
    own = np.exp(distribution.log_densities(base_of(family), *model[1:], y, np.ones(len(y))))
    ranges = [(above, up_to(y[:, 1])), (above, np.ones(len(y))), (np.zeros(len(y)), above)]
    matches = [np.isclose(own, high - low, 1e-6, 1e-14) for low, high in ranges]
    lows, highs = zip(*ranges, strict=True)
    return np.select(matches, lows, below), np.select(matches, highs, above)
