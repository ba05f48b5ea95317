"""A whole fit: its stages, again on other knots if need be, and what is doubtful in it."""

from dataclasses import replace

import numpy as np

from jaxgam.bases.banded import BandedBasis
from jaxgam.errors import warn
from jaxgam.estimation import knots
from jaxgam.estimation.causes import cause, check_start
from jaxgam.estimation.first_fit import first_fit
from jaxgam.estimation.innovations import filter_of
from jaxgam.estimation.layout import outline_of
from jaxgam.estimation.outliers import outlier_doubts
from jaxgam.estimation.plans import Options, eliminated
from jaxgam.estimation.solution import Solution
from jaxgam.estimation.stages import run_all
from jaxgam.estimation.starts import Earlier
from jaxgam.families.dispersed import Parametrised
from jaxgam.families.exponential import Binomial, Linked
from jaxgam.families.resistant import base_of
from jaxgam.families.serial import LEAST_DECAY
from jaxgam.families.two_predictors import ZeroInflatedPoisson
from jaxgam.fitting.inputs import for_terms, has_constant_response
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.likelihood import with_checked_family
from jaxgam.formula.study import Study, with_bases, with_dense_splines
from jaxgam.runtime import progress

NO_EXTRA_ZEROS = -3  # log odds, which is about where the weak prior holds them in a small table
LEAST_FRESH = 0.2  # variances of an error, that the innovations of all the rows must add up to
KNOT_ROUNDS = 4  # enough to double from the fewest knots to the most


def prepared(study: Study, options: Options) -> Study:
    """The study with its family checked and ready for its terms, and the bases for its solver."""
    study = with_checked_family(study, options.dtype)
    study = replace(study, family=for_terms(study.family, outline_of(study.model)))
    banded = eliminated(study, options) if options.dtype == "float64" else None
    study = with_dense_splines(study, banded, exact=study.family.serial)
    for term in study.model.terms:
        if isinstance(term.basis, BandedBasis) and options.dtype != "float64":
            raise ValueError(
                f'{term.label} has too many knots for float32. Use float64, or k="all".'
            )
    return with_bases(study, eliminated(study, options)) if options.solver == "direct" else study


def estimate(study: Study, options: Options) -> tuple[Study, Solution]:
    """Fit, and fit again while a spline with the default ``k`` asks for other knots."""
    study, solution = first_fit(study, options)
    found, room = _review(study, solution), study.model
    for _ in range(KNOT_ROUNDS):
        revised = study.with_terms(found.terms)
        if revised is study:
            break
        refit = run_all(revised, options, Earlier(study.model, solution, room))
        if solution.status == Status.CONVERGED != refit.status:
            refit = run_all(revised, options)  # the old curves on new knots were a poor start
        room = max(room, revised.model, key=lambda model: model.size)
        if refit.status not in (Status.CONVERGED, solution.status):
            break
        grew = knots.grew(study.model, revised.model)
        study, solution, found = revised, refit, _review(revised, refit, retry=grew)
    return replace(study, doubts=found.doubts), solution


def _review(study: Study, solution: Solution, retry: bool = True) -> knots.Review:
    with progress.step("checking the knots"):
        return knots.review(study, solution, retry)


def report_doubts(study: Study, solution: Solution) -> None:
    """Raise if the fit could not start, and warn of anything else that is wrong with it."""
    check_start(study, solution)
    if not solved(solution.status):
        reason = _constant_response(study) or cause(study, solution)
        reason = reason or _advice(study, solution.status)
        warn(f"The fit did not converge in {solution.n_iter} iterations. {reason}")
    elif doubt := no_optimum(study, solution):
        warn(doubt)
    for message in (*outlier_doubts(study, solution), *study.doubts):
        warn(message)


def _advice(study: Study, status: Status) -> str:
    if study.family.is_users and status == Status.MAX_ITERATIONS:
        return (
            "It reached the iteration cap, perhaps from a poor start. Give jg.Family(start=, "
            "params=) values near the answer, or leave start= out to have one searched for; use "
            "fewer terms in a shape; or raise max_iter."
        )
    return status.message


def _constant_response(study: Study) -> str | None:
    """A warning, if the response is one value and the likelihood has no optimum for that reason."""
    (table, y, _), family = study.rows, base_of(study.family)
    if y.ndim > 1 or np.ptp(y) > 0:
        return None
    has_edge = family.separable or (isinstance(family, Linked) and family.has_edge)
    if has_edge and (y[0] == 0 or (y[0] == 1 and isinstance(family, Binomial))):
        return (
            f"The response is {y[0]:g} in every row, so the likelihood has no optimum and "
            "the data say nothing of the terms. Predictions are finite, and near that value."
        )
    estimates_spread = isinstance(family, Parametrised) and family.params
    if estimates_spread and has_constant_response(family, y, study.offset(table)[0]):
        return (
            f"The response is {y[0]:g} in every row, so the likelihood is best with no dispersion "
            "at all. Predictions are that value, but the family's parameters, the standard errors "
            "and the tests mean nothing."
        )
    return None


def no_optimum(study: Study, solution: Solution) -> str | None:
    """Why the likelihood alone has no optimum, if it has none."""
    if constant := _constant_response(study):
        return constant
    if study.family.serial and solution.theta.size:
        fresh = filter_of(study, solution.params).unit
        if fresh < max(LEAST_FRESH / len(study.rows.y), 4 * LEAST_DECAY):
            return (
                "rho ran to the end of its range, so the errors wander like a random walk. The "
                "data then cannot tell the level of the fit, and its bands are arbitrarily wide. "
                "Contrasts and slopes still hold. Give rho=, or model the changes in the response."
            )
    if solution.status != Status.SEPARATED:
        return cause(study, solution)
    if isinstance(study.family, ZeroInflatedPoisson) and solution.eta[1].max() < NO_EXTRA_ZEROS:
        return (
            "The data have no more zeros than a Poisson count gives, so the log odds of an extra "
            "zero ran towards minus infinity. A weak prior now holds it. Use family='poisson'."
        )
    return solution.status.message
