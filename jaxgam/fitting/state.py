"""What goes into the loop, what passes between it and a solver, and what comes out."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Protocol

from jax import Array

from jaxgam.families.base import Data, Expansion, Family
from jaxgam.fitting.design import Design


class Status(IntEnum):
    """How a fit ended. Inside JAX it is the integer."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    NO_DESCENT = 2
    NOT_FINITE = 3
    CYCLING = 4
    SEPARATED = 5  # from the core only: the front end calls this converged, and warns
    SADDLE = 6

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    Status.CONVERGED: "The estimating equations are solved.",
    Status.MAX_ITERATIONS: "It reached the iteration cap. Look for separation, for terms that "
    "duplicate each other, or for a parameter that runs to infinity; or raise max_iter.",
    Status.NO_DESCENT: "No step improved the penalized likelihood. The optimum may be on the "
    "edge of the link's range, or the likelihood not smooth: try another link or start.",
    Status.NOT_FINITE: "The likelihood, its derivatives or a smooth were not finite. Check the "
    "response against the family's support, and the starting value.",
    Status.CYCLING: "Backfitting cycles, as nonlinear smoothers can, and the fit is a point of "
    "that cycle. For a unique fit, use a linear smoother such as s() or lo().",
    Status.SEPARATED: "The terms separate some rows (of one class, or with no events) from the "
    "rest, wholly or nearly, so the fit ran towards infinity. A weak prior now regularises it. "
    "Predictions are usable, but the size, standard errors and p-values of those terms depend on "
    "that prior: drop or merge them if you need those.",
    Status.SADDLE: "The likelihood is level there, but rises in some direction, so that is a "
    "saddle and not a maximum. Give start=, with values that break any symmetry.",
}
RUNNING = -1


def solved(status: Any) -> Any:
    """Whether a fit, or each of several, reached an optimum, with or without the weak prior."""
    return (status == Status.CONVERGED) | (status == Status.SEPARATED)


@dataclass(frozen=True)
class Settings:
    """The choices that shape the compiled program."""

    method: str | None = None  # how open smoothing parameters are chosen
    expected: bool = False  # Fisher scoring, not Newton's method
    hold_params: bool = False  # the family's parameters stay where they start
    loose: bool = False  # stop within a thousandth of a standard error, not a millionth
    modified: bool = True  # backfitting fits all the lines in one projection


class Problem(NamedTuple):
    """One model and its data."""

    design: Design
    family: Family
    data: Data
    open: Array  # (m,): which smoothing parameters the method chooses
    observations: Array
    origin: Array  # (K, n): the constant model's predictors, with the offset
    informed: Array  # the first weights are good ones: they are a related fit's, or never change
    prior: Array | None = None  # (K, n): the weights of `separation`'s prior, in this iteration
    # The response is one value, which the start fits as well as can be. It then tells nothing of
    # the family's parameters, so they are held. None if the family has none of that kind.
    constant_response: Array | None = None


class Point(NamedTuple):
    """Where the loop stands."""

    coef: Array
    theta: Array  # the family's parameters, flat
    lam: Array  # in the design's own units; NaN for an open one before the first step
    eta: Array  # (K, n), with the offset


class WorkingModel(NamedTuple):
    """The weighted additive problem that one iteration hands to its solver."""

    expansion: Expansion
    deviance: Array
    scale: Array  # the dispersion, or a rough estimate of it
    floor: Array  # the deviance that rounding error alone would give
    trusted: Array  # the point is good enough to choose smoothness at
    iteration: Array


class Step(NamedTuple):
    """A solver's answer.

    Along the step, the penalty changes by at most ``2 a × slope + a² × curvature`` at step
    length a. ``decrement`` is the size of the estimating equations, in units of deviance.
    """

    coef: Array
    theta: Array
    eta: Array
    lam: Array
    decrement: Array
    slope: Array
    curvature: Array
    settled: Array  # the smoothing parameters have stopped moving
    memory: Any
    rises: Any = False  # the likelihood curves upwards in some direction of the parameters


class Solver(Protocol):
    """One way to solve the weighted additive problem: equations (6)–(8) of the report."""

    exact_curvature: ClassVar[bool]  # it can use weights that are negative in some rows
    searches: ClassVar[bool]  # its steps are checked against the likelihood
    tolerance: ClassVar[float]  # of the decrement, if its answers need be no closer

    def start(self, problem: Problem, point: Point) -> Any:
        """What it carries from one iteration to the next."""

    def step(self, problem: Problem, point: Point, working: WorkingModel, memory: Any) -> Step: ...


class State(NamedTuple):
    """The result of local scoring."""

    coef: Array
    eta: Array  # (n,), or (n, K) with several predictors; the offset is included
    lam: Array  # in the units of x
    params: dict[str, Array]
    deviance: Array  # −2 × the log-likelihood, for a family with no saturated model
    status: Array  # a `Status`; 0 is converged
    n_iter: Array
    score: Array  # shaped like eta: the log-likelihood's derivative in it
    weights: Array  # shaped like eta: the final working weights
