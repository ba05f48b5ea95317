"""Why a likelihood of the user's has no proper maximum, from how it behaves near the fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgam.estimation import distribution
from jaxgam.estimation.layout import bare_layout
from jaxgam.estimation.solution import Solution
from jaxgam.families.base import Family
from jaxgam.families.resistant import base_of
from jaxgam.fitting.safeguards import UNTILTED_AFTER
from jaxgam.fitting.state import Status, solved
from jaxgam.formula.study import Study

NEAR, KINK = 1e-5, 1e-2  # to an edge and to a kink, in standard deviations of what one row tells
CONFOUNDED = 1e-9  # an eigenvalue of the curvature, once it has a unit diagonal
FLAT = 0.01  # the change in deviance, over a step of 1 or more, that makes a parameter suspect


@dataclass(frozen=True)
class _Surroundings:
    """The likelihood as the intercepts and then the parameters, in one vector, move."""

    study: Study
    solution: Solution

    @property
    def family(self) -> Family:
        return base_of(self.study.family)

    @cached_property
    def names(self) -> list[str]:
        count, params = len(self.solution.eta), self.solution.params
        names = ["eta"] if count == 1 else [f"eta[{k}]" for k in range(count)]
        for name, value in sorted(params.items()):
            names += [f"{name}{list(index) or ''}" for index in np.ndindex(value.shape)]
        return names

    @cached_property
    def values(self) -> np.ndarray:
        return np.append(self.solution.eta.mean(axis=1), self.solution.theta)

    def logliks(self, index: int = 0, step: float = 0) -> np.ndarray:
        """Each row's, once one entry of the vector has moved."""
        (_, y, weights), solution = self.study.rows, self.solution
        moves, count = step * (np.arange(len(self.values)) == index), len(solution.eta)
        params = self.family.unflatten(solution.theta + moves[count:])
        eta = solution.eta + moves[:count, None]
        return distribution.log_densities(self.family, params, 1.0, eta, y, weights)

    def rise(self, index: int, step: float) -> float:
        """Of the deviance."""
        return 2 * float(np.sum(self.logliks() - self.logliks(index, step)))

    @cached_property
    def curvature(self) -> np.ndarray | None:
        if (sums := self.solution.equations) is None:
            return None
        constant = np.asarray(bare_layout(self.study.model, self.family).design.constant)
        cross = sums.cross @ constant.T
        whole = np.block(
            [[constant @ sums.gram @ constant.T, cross.T], [cross, sums.param_weights]]
        )
        return whole if np.isfinite(whole).all() else None


def check_start(study: Study, solution: Solution) -> None:
    """Raise if the loop could not take its first step."""
    if solved(solution.status) or np.isfinite(solution.deviance + solution.score.sum()):
        return
    family, terms = study.family, solution.eta - study.offset(study.rows.table)
    if np.any(np.ptp(terms, axis=1) > 1e-5 * (1 + np.abs(solution.eta).max())):
        return
    at = _Surroundings(study, solution)
    start = ", ".join(
        f"{name} = {value:.3g}" for name, value in zip(at.names, at.values, strict=True)
    )
    rows, what = ~np.isfinite(solution.score).all(axis=0), "log-likelihood's gradient"
    if family.rowwise and (outside := ~np.isfinite(at.logliks())).any():
        rows, what = outside, "log-likelihood"
    row = int(np.argmax(rows))
    raise ValueError(
        f"The {family.name} {what} is NaN or not finite at the start, where {start}. That is so "
        f"in {rows.sum()} row(s); the first has y = {study.rows.y[row]}. Check that y is in the "
        "support. Write the likelihood so that every real eta is valid (use jnp.exp(eta) for a "
        "positive quantity), or give jg.Family(loglik, start=...) values at which it is finite. "
        "With no start=, one is searched for."
    )


def cause(study: Study, solution: Solution) -> str | None:
    """What keeps a user's likelihood from one clear maximum, if anything is seen to."""
    if not study.family.is_users or solution.status == Status.SEPARATED:
        return None
    at, failed = _Surroundings(study, solution), not solved(solution.status)
    with np.errstate(all="ignore"):
        if failed and (edge := _edge(at)):
            return edge
        return _kink(at, failed) or _untold(at, failed)


def slow_search(study: Study, solution: Solution) -> str | None:
    """A note, if the choice of smoothness was cut short."""
    if not (
        study.family.is_users and study.model.chosen.any() and solution.n_iter > UNTILTED_AFTER
    ):
        return None
    return (
        "The smoothness was slow to settle, so it was chosen by a simpler rule, and may not be at "
        "the criterion's optimum. A shape that the data hardly tell does that: give it fewer terms."
    )


def _small_steps(at: _Surroundings) -> np.ndarray:
    """For each predictor, a step that no smooth likelihood would notice."""
    scores = np.abs(at.solution.score) / at.study.rows.weights
    typical = np.array([np.median(one[one > 0]) if np.any(one > 0) else 1 for one in scores])
    return NEAR * np.minimum(1 / typical, 1 + np.abs(at.solution.eta).max(axis=1))


def _edge(at: _Surroundings) -> str | None:
    steps = np.append(_small_steps(at), NEAR * np.abs(at.solution.theta))
    for index, step in enumerate(steps):
        outside = ~np.isfinite(at.logliks(index, step) + at.logliks(index, -step))
        if outside.any():
            return (
                f"It ran to the edge of the support, which depends on {at.names[index]}: a row "
                f"with y = {at.study.rows.y[np.argmax(outside)]} is about to leave it. The "
                "likelihood has no smooth maximum there. Constrain the parameters away from that "
                "edge, or use fewer terms. For a maximum inside, try another start=, or none."
            )
    return None


def _kink(at: _Surroundings, failed: bool) -> str | None:
    (_, y, weights), solution = at.study.rows, at.solution
    straight = np.array(~solution.weights.any(axis=1) & solution.score.any(axis=1))
    if failed and not straight.any():  # then some row's score may jump, close to where it stands
        for k, step in enumerate(KINK / NEAR * _small_steps(at)):
            move = step * np.eye(len(solution.eta))[:, [k]]
            up, down = (
                distribution.scores(at.family, solution.params, eta, y, weights)[0, k]
                for eta in (solution.eta + move, solution.eta - move)
            )
            smooth = np.median(np.abs(solution.score[k])) + 20 * step * np.abs(solution.weights[k])
            jumps = (up * down < 0) & (np.abs(up - down) > smooth)
            straight[k] = jumps.any()
    if not straight.any():
        return None
    return (
        f"The likelihood has a kink in {at.names[np.argmax(straight)]}, as abs() gives, and no "
        "curvature there to fit by or to give standard errors. For a median or another quantile, "
        "use jg.families.Quantile. Otherwise round the corner: jnp.hypot(r, small) for abs(r)."
    )


def untold_params(study: Study, solution: Solution) -> np.ndarray:
    """Which flat parameters of a user's likelihood have estimates that mean nothing."""
    at = _Surroundings(study, solution)
    if not (study.family.is_users and solution.theta.size) or at.curvature is None:
        return np.zeros(solution.theta.size, bool)
    with np.errstate(all="ignore"):
        loose = _loose(at, not solved(solution.status))
        return (loose if loose.any() else _confounded(at))[len(solution.eta) :]


def _untold(at: _Surroundings, failed: bool) -> str | None:
    """Parameters that the likelihood ignores, confounds, or lets run to infinity."""
    if at.curvature is None:
        return None
    if (loose := np.flatnonzero(_loose(at, failed))).size:
        listed = " or ".join(f"{at.names[j]} (now {at.values[j]:.3g})" for j in loose)
        return (
            f"The data cannot tell {listed}: the likelihood is flat in it, or best in the limit, "
            "so that estimate means nothing. Fix it, or use the simpler model."
        )
    if (tied := _confounded(at)).any():
        return (
            f"The data cannot tell {' and '.join(np.array(at.names)[tied])} apart: one can make up "
            "for another, so their estimates are arbitrary. Fix or remove one; each predictor "
            "has an intercept already."
        )
    return None


def _confounded(at: _Surroundings) -> np.ndarray:
    assert at.curvature is not None
    unit = np.abs(np.diag(at.curvature)) ** -0.5
    values, vectors = np.linalg.eigh(at.curvature * np.outer(unit, unit))
    return np.abs(vectors[:, np.abs(values) < CONFOUNDED]).max(axis=1, initial=0) > 0.1


def _loose(at: _Surroundings, failed: bool) -> np.ndarray:
    assert at.curvature is not None
    diagonal = enumerate(np.abs(np.diag(at.curvature)))
    return np.array([_is_loose(at, j, curvature, failed) for j, curvature in diagonal])


def _is_loose(at: _Surroundings, index: int, curvature: float, failed: bool) -> bool:
    if curvature == 0:
        return True
    value = at.values[index]
    inward = -np.copysign(max(1, abs(value) / 4), value)
    if (curvature > FLAT and not failed) or not abs(at.rise(index, inward)) < 10 * FLAT:
        return False
    # In large units a parameter is as flat as that, but a standard error away the deviance is up 1.
    rises = np.array([at.rise(index, sign / np.sqrt(curvature)) for sign in (1, -1)])
    return not np.all((rises > 0.1) & (rises < 10))
