"""What one member of a batch reports, as a function that compiles for the whole batch.

It applies the same algebra as a single fit's posterior, with the model's terms as arrays. Each of
those may be padded with zeros, so positions in the model's coefficients count from 1.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.families.serial import Autoregressive
from jaxgam.fitting import separation
from jaxgam.fitting.batch import Job
from jaxgam.fitting.inputs import Start, largest_lam, refreshed, set_up
from jaxgam.inference import (
    eliminated,
    large_band,
    large_test,
    likelihood_ratio,
    simultaneous,
    spectrum,
    tails,
    term_tests,
)
from jaxgam.inference.covariance import Covariance, covariance, param_errors, tests_df
from jaxgam.inference.equations import equations, uses_expected
from jaxgam.inference.patterns import FINE_PARTS, patterns
from jaxgam.inference.stand_ins import Fitted, StandIns, binding, with_modes
from jaxgam.runtime.devices import cpu_plan


class Maps(NamedTuple):
    """Between the design's p coefficients and the model's; the first of those is always 0.

    Both leave out those of an eliminated term's curves, which are the same in each.
    """

    to_design: Array  # (p, size)
    balanced: Array  # (size, p)
    centred: Array  # (centred terms, size): which coefficients are each one's
    constants: Array  # the same shape: which of them is its constant
    holders: Array  # and the coefficients that take its mean
    flat: Array  # (size,): the lines, which only ``select`` penalizes
    is_large: Array  # (centred terms,): it is eliminated


class Terms(NamedTuple):
    """Terms that are tested alike."""

    estimated: Array  # (terms, width): the positions of the coefficients that the data decide
    chosen: Array  # (terms,): the data chose its lam
    constraints: Array | None = None  # (terms, rows, width): those of a shape
    penalties: Array | None = None  # (terms, tests, width): at a basis's `tested_lams`


class Probes(NamedTuple):
    """The terms whose knots are in question."""

    predictor: Array  # (terms,)
    bins: Array  # (terms, n): along a spline's variable, `FINE_PARTS` to a cell
    scale: Array  # (terms, n): of `by`
    owned: Array  # (terms, p): which of the design's coefficients are each one's
    cells: Array  # its length is the most cells of any


class Questions(NamedTuple):
    """What `figures` is to find."""

    named: Array  # the positions of the parametric coefficients
    owners: Array  # (terms, p): whose edf each of the design's coefficients adds to
    shared_edf: Array  # (terms,): of lines that the levels of `by` share
    large: large_test.Tested | None
    unpenalized: Terms | None
    smooths: tuple[Terms, ...]  # by their width
    probes: Probes | None
    is_random: Array | None  # (m,): which lams are those of random terms, if there are any


class Figures(NamedTuple):
    coef: Array
    se: Array
    edf: Array
    df_residual: Array
    p_values: tuple[Array, ...]  # for each kind of term that there is, in the order asked
    probed: Array | None  # (terms, 3): the df that the penalty takes, roughly, and `patterns`


class Effect(NamedTuple):
    """One term at some points."""

    values: Array  # (points, width): of its basis
    span: Array  # (width,): the positions of its coefficients
    term: Terms | None  # with no first axis; None if it feels every lam to first order
    less_means: Array  # (points, 1): it is a parametric term that is shown centred
    of_nodes: tuple[Array, ...] = ()  # for each of `StandIns.smoothers`: its basis there, or zeros
    curves: large_band.Windows | None = None  # if it is eliminated


class Subject(NamedTuple):
    """The member that is reported on. The start in ``fields`` is its estimate.

    That is in the model's coefficients as `Maps` has them, and then any that are eliminated.
    """

    job: Job
    fields: dict[str, Any]
    maps: Maps
    stand_ins: StandIns | None = None
    fitted: Fitted | None = None
    level_means: Array | None = None  # (size,): of the columns of curves by a factor; else NaN


class _Member(NamedTuple):
    job: Job
    eta: Array
    design: Covariance
    reported: Array  # (size, all of the design's)
    means: Array  # (size,): of the model's columns, over the member's rows
    lam: Array  # in the design's units
    penalty: Array  # at that lam
    maps: Maps
    modes: tuple[Array, ...]  # for each local smoother, in the columns that they have in its term
    large: eliminated.Large | None
    of_mean: Array  # (all of the design's,): see `large_band.of_mean`

    @property
    def estimate(self) -> Array:
        return self.reported @ self.job.inputs.start.coef

    def factor(self, of_lam: Array) -> Array:
        """For the design's coefficients, with these columns for the uncertainty in lam.

        Of an eliminated term's own error, it has only the part that centring spreads.
        """
        root = self.design.root[: len(self.penalty)]
        if self.large:
            root = jnp.column_stack([root, self.of_mean])
        return jnp.hstack([root * jnp.sqrt(self.design.scale), of_lam[: len(root)]])

    def of_curves(self, values: Array, estimated: Array) -> Array:
        """Of a value for each of the design's coefficients, those of a smooth."""
        return (values[: len(self.design.gram)] @ self.maps.to_design)[estimated]

    def marginal(self, estimated: Array, penalized: bool = True) -> spectrum.Marginal:
        rows = self.reported[estimated]
        owned = jnp.any(rows != 0, 0) & penalized
        return spectrum.marginal(self.design, rows[:, : len(self.design.gram)], owned)

    def spectrum(
        self, estimated: Array, own: spectrum.Marginal, penalty: Array | None = None
    ) -> spectrum.Spectrum:
        """At the fitted lam, unless it is given a penalty."""
        penalty = self.of_curves(self.penalty, estimated) if penalty is None else penalty
        return spectrum.spectrum(own, penalty, self.maps.flat[estimated])


def _member(subject: Subject) -> _Member:
    job, fields, maps, stand_ins, fitted, level_means = subject
    coef, theta, lam = fields["start"]
    mapped, curves = jnp.split(coef, [len(maps.flat)])
    start = Start(jnp.append(maps.to_design @ mapped, curves), theta, lam)
    job = job.with_own(fields | {"start": start, "warm": True})
    if stand_ins and fitted:
        eta = fitted.terms + job.inputs.offset
        job, held, modes = _with_stand_ins(job, eta, stand_ins, fitted)
    else:
        eta, held, modes = set_up(*job[:3])[1].eta, jnp.zeros((0, job.design.free.size)), ()
    design, family, inputs, *_ = job
    design = replace(design, penalty=design.penalty * design.free)
    lam = jnp.minimum(lam * design.lam_unit, largest_lam(lam))
    found = equations(design, family, inputs, eta if fitted else None)
    sums = design.transpose(jnp.broadcast_to(inputs.weights, eta.shape))
    reported, of_model, curve_means = _centring(maps, sums, level_means)
    if design.large is None:
        whole, large, of_mean = covariance(design, family, found, lam, held), None, 0 * sums
    else:
        whole, large = eliminated.covariance(design, family, found, lam, held)
        of_mean = jnp.pad(large_band.of_mean(large, curve_means), (len(whole.gram), 0))
    means, penalty = of_model / jnp.sum(inputs.weights), lam @ design.penalty
    return _Member(job, eta, whole, reported, means, lam, penalty, maps, modes, large, of_mean)


def _centring(maps: Maps, sums: Array, level_means: Array | None) -> tuple[Array, Array, Array]:
    """`Functionals.reported` as a matrix, from the weighted sums of the design's columns.

    The sums of the model's columns follow, and the means of any eliminated curves that are centred.
    """
    small, of_curves = jnp.split(sums, [len(maps.to_design)])
    of_model = small @ maps.to_design
    to_centre = of_model
    if level_means is not None:
        to_centre = jnp.where(jnp.isnan(level_means), of_model, level_means)
    totals = maps.constants @ to_centre
    shares = 1 / jnp.where(totals > 0, totals, 1)[:, None]
    curve_means = shares * maps.is_large[:, None] * of_curves
    means = jnp.hstack([shares * maps.centred * to_centre @ maps.balanced, curve_means])
    balanced = jnp.pad(maps.balanced, ((0, 0), (0, len(of_curves))))
    reported = balanced + (maps.holders - maps.constants).T @ means
    return reported, of_model, jnp.sum(curve_means, 0)


def _with_stand_ins(
    job: Job, eta: Array, stand_ins: StandIns, fitted: Fitted
) -> tuple[Job, Array, tuple[Array, ...]]:
    """The job with the smoothers' modes, the constraints that bind, and the modes' coefficients."""
    problem, point = set_up(*job[:3])
    problem = refreshed(problem, point._replace(eta=eta), job.inputs.separated)
    expansion = separation.expand(problem, eta, point.theta, uses_expected(job.family), held=True)
    at_rows, design, modes = (expansion.score, expansion.own_weights), job.design, []
    for local, (lam, coef) in zip(stand_ins.smoothers, fitted.smooths, strict=True):
        design, own = with_modes(design, local, lam, coef, *at_rows)
        modes.append(jnp.pad(own, ((0, 0), (local.smoother.n_lines, 0))))
    binds = binding(fitted.slack, eta, *at_rows, job.inputs.weights > 0)
    return job._replace(design=design), stand_ins.constraints * binds[:, None], tuple(modes)


def _each(function: Callable[[Any], Any], terms: Any) -> Any:
    """Along the first axis; on a CPU in turn, since the function may factor matrices."""
    if len(jax.tree.leaves(terms)[0]) == 1:
        return function(jax.tree.map(lambda each: each[0], terms))[None]
    return lax.map(function, terms) if cpu_plan() else jax.vmap(function)(terms)


def _fit_context(member: _Member, is_random: Array | None) -> term_tests.FitContext:
    design, family, inputs, *_ = member.job
    whole, likelihood = member.design, None
    if likelihood_ratio.applies_to(family):
        problem, point = set_up(design, family, inputs)
        fit = family, problem.data, member.eta, point.theta

        def remainders(changes: Array) -> Array:
            remainder = likelihood_ratio.remainder_about(*fit)
            parts = jnp.split(changes, [design.free.size], 1)
            return lax.map(lambda each: remainder(design.evaluate(each[0]), each[1]), parts)

        score = family.expand(*fit[1:], held=True).score
        likelihood = likelihood_ratio.about_fit(
            family, whole, score, remainders, jax.vmap(design.bent)
        )
    return term_tests.FitContext(
        member.lam[:, None] * design.penalty * design.free,
        whole.scale,
        tests_df(family, whole, len(member.eta)),
        None if is_random is None else is_random * whole.lam_errors,
        likelihood,
        _correlation_effects(member) if family.serial and family.params else None,
    )


def _correlation_effects(member: _Member) -> Callable[[Array], Array]:
    design, family, inputs, *_ = member.job
    assert isinstance(family, Autoregressive)
    (problem, point), error = set_up(design, family, inputs), param_errors(member.design)
    lower, upper = (
        family.filter(problem.data, family.unflatten(point.theta + side * error))
        for side in (-1, 1)
    )
    return jax.vmap(
        lambda change: term_tests.correlation_effect(lower, upper, design.evaluate(change)[0])
    )


def figures(subject: Subject, asked: Questions) -> Figures:
    """A member's row of the table, and what its residuals say of its knots."""
    member = _member(subject)
    estimate, context = member.estimate, _fit_context(member, asked.is_random)
    factor = member.factor(member.design.lam_factor)

    def wald_test(term: Terms) -> Array:
        errors = member.reported[term.estimated] @ factor
        marginal = partial(member.marginal, term.estimated, penalized=False)
        coef = estimate[term.estimated]
        return term_tests.wald_test(context, coef, errors @ errors.T, marginal).p_value

    def smooth_test(term: Terms) -> Array:
        marginal = member.marginal(term.estimated)

        def test(penalty: Array | None = None, fitted: Array | None = None) -> Array:
            directions = member.spectrum(term.estimated, marginal, penalty)
            multiples = spectrum.tested_multiples(directions, term.chosen, fitted)
            shrinkage = spectrum.shrinkage_at(directions, multiples)
            statistics = spectrum.statistics(directions, shrinkage, term.constraints)
            tests = term_tests.smooth_test(context, marginal, directions, shrinkage, statistics)
            return tests.p_value[0]

        if term.penalties is None:
            return test()
        edf = member.of_curves(member.design.edf, term.estimated)
        fitted = jnp.sum(edf, where=~member.maps.flat[term.estimated])
        return tails.cauchy_rule(_each(partial(test, fitted=fitted), term.penalties))

    p_values = []
    if member.large and asked.large:
        about = member.lam, member.design.scale, context.reference_df, eliminated.gain
        p_values.append(large_test.p_values(member.large, asked.large, *about)[:1])
    if asked.unpenalized:
        p_values.append(_each(wald_test, asked.unpenalized))
    return Figures(
        estimate[asked.named],
        jnp.linalg.norm(member.reported[asked.named] @ factor, axis=1),
        asked.owners @ member.design.edf + asked.shared_edf,
        member.design.df_residual,
        (*p_values, *(_each(smooth_test, terms) for terms in asked.smooths)),
        asked.probes and _probed(member, asked.probes),
    )


def _probed(member: _Member, probes: Probes) -> Array:
    design, family, inputs, *_ = member.job
    problem, point = set_up(design, family, inputs)
    data = refreshed(problem, point, None).data
    expansion = family.expand(data, member.eta, point.theta, held=True)

    def probe(term: tuple[Array, ...]) -> Array:
        predictor, bins, scale, owned = term
        weight = jnp.abs(expansion.own_weights[predictor]) @ scale**2
        taken = owned @ jnp.where(member.penalty > 0, 1 / (1 + weight / member.penalty), 0)
        count = FINE_PARTS * len(probes.cells)
        return jnp.stack([taken, *patterns(bins, count, expansion.score[predictor] * scale)])

    return _each(probe, probes[:4])


class Errors(NamedTuple):
    estimate: Array
    se: Array
    reference_df: Array
    width: Array  # of a simultaneous band, or 0


def effect(subject: Subject, asked: Effect, level: Array, noise: Array | None) -> Errors:
    """A member's term at some points. ``noise`` is given for a simultaneous band."""
    member = _member(subject)
    values = asked.values - asked.less_means * member.means[asked.span]
    for of_nodes, modes in zip(asked.of_nodes, member.modes, strict=True):
        values += jnp.pad(of_nodes @ modes, ((0, 0), (0, len(asked.span))))[:, : len(asked.span)]
    whole, small = member.design, len(member.design.gram)

    def at_points(columns: Array) -> Array:
        found = values @ (member.reported[asked.span] @ columns)
        return found + asked.curves @ columns[small:] if asked.curves else found

    of_lam = _widening(member, asked.term) if asked.term else whole.lam_factor
    factor = at_points(member.factor(of_lam))
    variances = jnp.sum(factor**2, 1)
    if member.large and asked.curves:
        own = member.large, member.of_mean[small:], asked.curves
        variances += large_band.variances(*own) * whole.scale
        if noise is not None:
            factor = jnp.hstack([factor, large_band.factor(*own) * jnp.sqrt(whole.scale)])

    width = jnp.zeros_like(whole.scale)
    if noise is not None:
        directions = simultaneous.directions(factor)[:, : len(noise) - 1]
        noise = noise[: 1 + directions.shape[1]]
        width = simultaneous.width(directions, noise, level, whole.reference_df)
    estimate = at_points(member.job.inputs.start.coef[:, None])[:, 0]
    return Errors(estimate, jnp.sqrt(variances), whole.reference_df, width)


def _widening(member: _Member, term: Terms) -> Array:
    """A factor for what choosing its own lam adds to a smooth, in the design's coefficients."""
    own = member.marginal(term.estimated)
    found = member.spectrum(term.estimated, own)
    follow = own.follow[:, : len(member.design.gram)]
    widening = follow.T @ spectrum.widening(found) * jnp.sqrt(member.design.scale)
    widening = jnp.where(term.chosen & (member.design.scale > 0), widening, 0)
    return jnp.pad(widening, ((0, len(member.penalty) - len(widening)), (0, 0)))
