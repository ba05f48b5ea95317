"""What a row's weight means: a precision, a number of trials, an exposure, or a count of rows."""

import numpy as np

from jaxgam.arguments import ColumnLike, TableLike
from jaxgam.families.base import Family
from jaxgam.families.exponential import WHOLE, Binomial, Poisson
from jaxgam.families.resistant import base_of
from jaxgam.formula.frames import Frame
from jaxgam.formula.study import Study
from jaxgam.formula.variables import Variable


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all(np.abs(values - np.round(values)) <= WHOLE * (1 + np.abs(values))))


def enters_distribution(family: Family) -> bool:
    """Whether the distribution of a row's response depends on the row's weight."""
    family = base_of(family)
    is_mean_of_counts = family.name in (Binomial.name, Poisson.name) and not family.is_users
    return family.has_scale or family.has_dispersion or is_mean_of_counts


def repeat_rows(study: Study) -> bool:
    """Whether each weight multiplies the log-likelihood of a single observation.

    A binomial proportion or a Poisson rate is instead a mean over its trials or exposure.
    """
    family = study.family
    if family.has_scale or family.has_dispersion or family.refreshes:
        return False
    return not enters_distribution(family) or is_whole(study.rows.y)


def of_distributions(study: Study) -> np.ndarray:
    """The weight with which each fitted response was drawn.

    Whole Poisson counts are taken to be repeated rows. A binomial row always has its trials.
    """
    family, (_, y, weights) = base_of(study.family), study.rows
    are_repeats = not enters_distribution(family) or (family.name == Poisson.name and is_whole(y))
    return np.ones(len(y)) if are_repeats else weights


def of_new_rows(family: Family, new: TableLike, weights: ColumnLike | float | None) -> np.ndarray:
    """The weights of new rows, from a number, a column's name or an array; NaN where missing."""
    frame = Frame(new)
    if weights is None:
        return np.ones(len(frame))
    if np.ndim(weights) == 0 and not isinstance(weights, str):
        weights = np.full(len(frame), weights)
    values = Variable("weights", "number").encode(frame.argument(weights, "weights"))
    if np.any(values <= 0):
        row = int(np.argmax(values <= 0))
        raise ValueError(f"weights must be positive, but row {row} has {values[row]:g}.")
    known = values[~np.isnan(values)]
    if not enters_distribution(family) and np.any(known != 1):
        raise ValueError(
            f"In the {family.name} family a weight does not change a response's distribution, so "
            "new rows take none. For an exposure, put offset(log(exposure)) in the formula."
        )
    if isinstance(base_of(family), Binomial) and not is_whole(known):
        raise ValueError("weights are the numbers of trials, so they must be whole numbers.")
    return values
