"""What one member of a batch reports, as a function that compiles for the whole batch.

It applies the same algebra as a single fit's posterior, with the model's terms as arrays. Each of
those may be padded with zeros, so positions in the model's coefficients count from 1.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgam.fitting import separation
from jaxgam.fitting.batch import Job
from jaxgam.fitting.inputs import Start, largest_lam, refreshed, set_up
from jaxgam.inference import simultaneous, spectrum, tails
from jaxgam.inference.covariance import Covariance, covariance
from jaxgam.inference.equations import equations, uses_expected
from jaxgam.inference.patterns import FINE_PARTS, patterns
from jaxgam.inference.stand_ins import Fitted, StandIns, binding, with_modes
from jaxgam.runtime.devices import cpu_plan


class Maps(NamedTuple):
    """Between the design's p coefficients and the model's; the first of those is always 0."""

    to_design: Array  # (p, size)
    balanced: Array  # (size, p)
    centred: Array  # (centred terms, size): which coefficients are each one's
    constants: Array  # the same shape: which of them is its constant
    holders: Array  # and the coefficients that take its mean
    flat: Array  # (size,): the lines, which only ``select`` penalizes


class Terms(NamedTuple):
    """Terms that are tested alike."""

    estimated: Array  # (terms, width): the positions of the coefficients that the data decide
    chosen: Array  # (terms,): the data chose its lam
    constraints: Array | None = None  # (terms, rows, width): those of a shape
    penalty: Array | None = None  # (terms, width): at a basis's `tested_lam`, or 0 for the fitted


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
    unpenalized: Terms | None
    smooths: tuple[Terms, ...]  # by their width
    probes: Probes | None


class Figures(NamedTuple):
    coef: Array
    se: Array
    edf: Array
    df_residual: Array
    p_values: tuple[Array, ...]  # for the unpenalized terms if there are any, then the smooths
    probed: Array | None  # (terms, 3): the df that the penalty takes, roughly, and `patterns`


class Effect(NamedTuple):
    """One term at some points."""

    values: Array  # (points, width): of its basis
    span: Array  # (width,): the positions of its coefficients
    term: Terms  # with no first axis
    has_lam: Array
    less_means: Array  # (points, 1): it is a parametric term that is shown centred
    of_nodes: tuple[Array, ...] = ()  # for each of `StandIns.smoothers`: its basis there, or zeros


class Subject(NamedTuple):
    """The member that is reported on. The start in ``fields`` is its estimate, in the model."""

    job: Job
    fields: dict[str, Any]
    maps: Maps
    stand_ins: StandIns | None = None
    fitted: Fitted | None = None


class _Member(NamedTuple):
    job: Job
    eta: Array
    design: Covariance
    reported: Array  # (size, p)
    means: Array  # (size,): of the model's columns, over the member's rows
    penalty: Array  # (p,): at its lam
    maps: Maps
    modes: tuple[Array, ...]  # for each local smoother, in the columns that they have in its term

    @property
    def estimate(self) -> Array:
        return self.reported @ self.job.inputs.start.coef

    def factor(self, of_lam: Array) -> Array:
        """For the design's coefficients, with these columns for the uncertainty in lam."""
        root = self.design.root[: len(self.design.gram)]
        return jnp.hstack([root * jnp.sqrt(self.design.scale), of_lam[: len(root)]])

    def spectrum(
        self, estimated: Array, instead: Array | None = None
    ) -> tuple[spectrum.Spectrum, Array]:
        whole = self.design
        signal = whole.signal / jnp.where(whole.scale > 0, jnp.sqrt(whole.scale), jnp.nan)
        own = spectrum.marginal(whole.gram, whole.inverse, signal, self.reported[estimated])
        penalty, flat = (self.penalty @ self.maps.to_design)[estimated], self.maps.flat[estimated]
        if instead is not None:
            penalty = jnp.where(jnp.any(instead), instead, penalty)
        return spectrum.spectrum(own.gram, own.signal, penalty, flat), own.follow


def _member(subject: Subject) -> _Member:
    job, fields, maps, stand_ins, fitted = subject
    coef, theta, lam = fields["start"]
    job = job.with_own(fields | {"start": Start(maps.to_design @ coef, theta, lam), "warm": True})
    if stand_ins and fitted:
        eta = fitted.terms + job.inputs.offset
        job, held, modes = _with_stand_ins(job, eta, stand_ins, fitted)
    else:
        eta, held, modes = set_up(*job[:3])[1].eta, jnp.zeros((0, job.design.free.size)), []
    design, family, inputs, *_ = job
    design = replace(design, penalty=design.penalty * design.free)
    lam = jnp.minimum(lam * design.lam_unit, largest_lam(lam))
    found = equations(design, family, inputs, eta if fitted else None)
    whole = covariance(design, family, found, lam, held)

    sums = design.transpose(jnp.broadcast_to(inputs.weights, eta.shape)) @ maps.to_design
    totals = maps.constants @ sums
    own_means = maps.centred * sums / jnp.where(totals > 0, totals, 1)[:, None]
    reported = maps.balanced + (maps.holders - maps.constants).T @ (own_means @ maps.balanced)
    means = sums / jnp.sum(inputs.weights)
    return _Member(job, eta, whole, reported, means, lam @ design.penalty, maps, tuple(modes))


def _with_stand_ins(
    job: Job, eta: Array, stand_ins: StandIns, fitted: Fitted
) -> tuple[Job, Array, list[Array]]:
    """The job with the smoothers' modes, the constraints that bind, and the modes' coefficients."""
    problem, point = set_up(*job[:3])
    problem = refreshed(problem, point._replace(eta=eta), job.inputs.separated)
    expansion = separation.expand(problem, eta, point.theta, uses_expected(job.family), held=True)
    at_rows, design, modes = (expansion.score, expansion.own_weights), job.design, []
    for local, (lam, coef) in zip(stand_ins.smoothers, fitted.smooths, strict=True):
        design, own = with_modes(design, local, lam, coef, *at_rows)
        modes.append(jnp.pad(own, ((0, 0), (local.smoother.n_lines, 0))))
    binds = binding(fitted.slack, eta, *at_rows, job.inputs.weights > 0)
    return job._replace(design=design), stand_ins.constraints * binds[:, None], modes


def _each(function: Callable[[Any], Any], terms: Any) -> Any:
    """Along the first axis; on a CPU in turn, since the function may factor matrices."""
    if len(terms[0]) == 1:
        return function(jax.tree.map(lambda each: each[0], terms))[None]
    return lax.map(function, terms) if cpu_plan() else jax.vmap(function)(terms)


def figures(subject: Subject, asked: Questions) -> Figures:
    """A member's row of the table, and what its residuals say of its knots."""
    member = _member(subject)
    estimate, df = member.estimate, member.design.reference_df
    factor = member.factor(member.design.lam_factor)

    def wald_test(term: Terms) -> Array:
        own = member.reported[term.estimated] @ factor
        return tails.wald_test(estimate[term.estimated], own @ own.T, df)

    def smooth_test(term: Terms) -> Array:
        shape: Any = () if term.constraints is None else term.constraints
        found, _ = member.spectrum(term.estimated, term.penalty)
        return spectrum.p_values(found, term.chosen, shape, df)[0]

    p_values = [_each(wald_test, asked.unpenalized)] if asked.unpenalized else []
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
    whole, size = member.design, len(member.design.gram)
    values = asked.values - asked.less_means * member.means[asked.span]
    for of_nodes, modes in zip(asked.of_nodes, member.modes, strict=True):
        values += jnp.pad(of_nodes @ modes, ((0, 0), (0, len(asked.span))))[:, : len(asked.span)]
    rows = values @ member.reported[asked.span]

    found, follow = member.spectrum(asked.term.estimated)
    widening = follow.T @ spectrum.widening(found) * jnp.sqrt(whole.scale)
    of_own_lam = jnp.where(asked.term.chosen & (whole.scale > 0), widening, 0)
    of_all_lams = jnp.where(asked.has_lam, 0, whole.lam_factor[:size])
    factor = rows @ member.factor(jnp.hstack([of_own_lam, of_all_lams]))

    width = jnp.zeros_like(whole.scale)
    if noise is not None:
        directions = simultaneous.directions(factor)[:, : len(noise) - 1]
        noise = noise[: 1 + directions.shape[1]]
        width = simultaneous.width(directions, noise, level, whole.reference_df)
    estimate, se = rows @ member.job.inputs.start.coef, jnp.linalg.norm(factor, axis=1)
    return Errors(estimate, se, whole.reference_df, width)
