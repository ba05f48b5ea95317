"""Cohorts as one program takes them, and the programs that fit them and report on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgam.bases.base import Covariates
from jaxgam.batches import stand_ins
from jaxgam.batches.cohorts import Cohort
from jaxgam.estimation import questions
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.large_questions import curves_of
from jaxgam.estimation.layout import Layout
from jaxgam.estimation.plans import Options, plan
from jaxgam.estimation.questions import Labels
from jaxgam.estimation.stacks import stack_padded
from jaxgam.estimation.stages import cast
from jaxgam.estimation.stand_ins import local_terms
from jaxgam.fitting.batch import Job, Members, fit_batch, run_on
from jaxgam.fitting.inputs import Start
from jaxgam.fitting.state import Status
from jaxgam.inference import reports, simultaneous
from jaxgam.inference.patterns import fine_bins
from jaxgam.inference.stand_ins import Fitted, StandIns
from jaxgam.runtime.chunks import Task
from jaxgam.runtime.devices import double_precision

Fields = Callable[[np.ndarray], dict[str, Any]]  # from members' indices, with the members first
Points = tuple[int, Covariates, np.ndarray]  # a term, where to show it, and which of those it has


def _figures(shared: dict[str, Any], own: dict[str, Any], curves: tuple[int, ...]) -> Any:
    """Kin have bins of their own, along these of their curves."""
    parts = shared | own
    if curves:
        each = [parts["fields"]["filling"].curves[place] for place in curves]
        bins = jnp.stack([fine_bins(curve.cell, curve.position) for curve in each])
        parts["asked"] = parts["asked"]._replace(probes=parts["asked"].probes._replace(bins=bins))
    asked = parts.pop("asked")
    return reports.figures(reports.Subject(**parts), asked)


def _effect(shared: dict[str, Any], own: dict[str, Any], _: None) -> Any:
    parts = shared | own
    asked, level, noise = map(parts.pop, ("asked", "level", "noise"))
    if "values" in parts:  # of each member's own basis
        asked = asked._replace(values=parts.pop("values"))
    return reports.effect(reports.Subject(**parts), asked, level, noise)


@dataclass(frozen=True, eq=False)
class Pack:
    """One cohort, or several of one member each."""

    cohorts: list[Cohort]
    layouts: list[Layout]  # of models with any stand-ins
    job: Job
    fields: Fields  # in which the members differ from the job
    # So that packs can share programs: the rows of all their members, and their widest curve.
    work: int = 0
    width: int = 0

    def fitted(self, options: Options) -> "Pack":
        """For groups, each as exactly as it would be fitted alone."""
        (stage,) = plan(self.cohorts[0].study, options)
        job = cast(self.job, options.dtype)._replace(max_iter=options.max_iter)

        def own(indices: np.ndarray) -> dict[str, Any]:
            return cast(self.fields(indices), options.dtype)

        with jax.enable_x64(options.dtype == "float64"):
            found = fit_batch(job, own, self.spans[-1].stop, stage.settings, self.work)
        found = cast(found, "float64")
        each = (Members(*(part[span] for part in found)) for span in self.spans)
        return replace(self, cohorts=list(map(_with_estimates, self.cohorts, self.layouts, each)))

    @property
    def spans(self) -> list[slice]:
        """Where each cohort's members are."""
        ends = np.cumsum([0, *map(len, self.cohorts)]).tolist()
        return list(map(slice, ends, ends[1:]))

    def figures(self, tests: bool, probes: bool) -> tuple[reports.Figures, Sequence[Labels]]:
        """Those of all the members, and each cohort's names for them."""
        each = zip(self.cohorts, self.layouts, strict=True)
        found = [
            questions.questions(cohort.study, layout, tests, probes, self.width)
            for cohort, layout in each
        ]
        asked, labels = zip(*found, strict=True)
        kin = self.cohorts[0].kin
        curves = tuple(map(list(kin.splines).index, labels[0].probed)) if kin else ()
        return self._run(Task(_figures, curves), asked, {}), labels

    def effects(
        self,
        points: Sequence[Points],
        derivative: int,
        level: float | None,
    ) -> reports.Errors:
        """Each cohort's term at those points that it has; with a level, for a simultaneous band."""
        each = zip(self.layouts, points, strict=True)
        asked = [questions.effect(layout, *at, derivative, self.width) for layout, at in each]
        if level and asked[0].curves and len(points[0][2]) > simultaneous.MOST_POINTS:
            found: Any = self.effects(points, derivative, None)
            for span, (_, _, present) in zip(self.spans, points, strict=True):
                df = found.reference_df[span]
                found.width[span] = simultaneous.sidak_width(present.sum(), level, df)
            return found
        rank = max(len(one.values) if one.curves else min(one.values.shape) for one in asked)
        more = {
            "level": np.float64(level or 0),
            "noise": simultaneous.noise(rank) if level else None,
        }
        kin, (index, x, present) = self.cohorts[0].kin, points[0]
        if self._stand_ins:
            asked = list(map(_at_nodes, asked, self.cohorts, self._stand_ins, points))
            return self._with_own_curves(self._run(Task(_effect), asked, more), points, derivative)
        if not (kin and index in kin.splines):
            return self._run(Task(_effect), asked, more)

        def values(indices: np.ndarray) -> dict[str, np.ndarray]:
            bases = map(kin.splines[index].basis, indices)
            own = [
                questions.effect_values(basis, x, present, derivative, self.width)
                for basis in bases
            ]
            return {"values": np.array(own)}

        return self._run(Task(_effect), asked, more, values)

    def _with_own_curves(self, found: Any, points: Sequence[Points], derivative: int) -> Any:
        """A stand-in gives only the errors."""
        for cohort, span, (index, x, _) in zip(self.cohorts, self.spans, points, strict=True):
            basis, own = cohort.study.model.terms[index].basis, cohort.study.model.spans[index]
            if not basis.direct:
                curves = basis.evaluate(x, cohort.reported[own], derivative)
                found.estimate[span, : len(curves)] = curves.T
        return found

    @cached_property
    def _stand_ins(self) -> list[StandIns]:
        """Each cohort's; none if the models need none."""
        each = zip(self.cohorts, self.layouts, strict=True)
        pairs = [(cohort.study, one) for cohort, one in each if one.model is not cohort.study.model]
        return [stand_ins.describe(*pair) for pair in pairs]

    def _fitted(self, indices: np.ndarray) -> Fitted:
        rows = self.job.design.rows
        if len(self.cohorts) == 1:
            return stand_ins.fitted(self.cohorts[0], indices, self._stand_ins[0], rows)
        each = (
            stand_ins.fitted(self.cohorts[i], 0 * indices[:1], self._stand_ins[i], rows)
            for i in indices
        )
        return jax.tree.map(lambda *parts: np.concatenate(parts), *each)

    def _run(
        self, task: Task, asked: Sequence[Any], more: dict[str, Any], own_more: Fields | None = None
    ) -> Any:
        maps = list(map(questions.maps, self.layouts))
        about = [{"maps": one, "asked": other} for one, other in zip(maps, asked, strict=True)]
        for one, described in zip(about, self._stand_ins, strict=False):
            one["stand_ins"] = described
        shared, each = {"job": self.job, **more}, {}
        if len(about) == 1:
            shared |= about[0]
        else:
            each = jax.tree.map(stack_padded, *about)
        size = max(len(one.flat) for one in maps)
        estimates, level_means = self._estimates(size), self._level_means(size)

        def own(indices: np.ndarray) -> dict[str, Any]:
            estimated, stacked = jax.tree.map(lambda whole: whole[indices], (estimates, each))
            extra = own_more(indices) if own_more else {}
            extra |= {"fitted": self._fitted(indices)} if self._stand_ins else {}
            fields = self.fields(indices)
            extra |= {"level_means": level_means(indices, fields)} if level_means else {}
            return {"fields": fields | estimated, **stacked, **extra}

        with double_precision():
            return run_on(self.job, task, shared, own, self.spans[-1].stop, self.work)

    def _level_means(self, size: int) -> Callable[[np.ndarray, dict[str, Any]], np.ndarray] | None:
        """From members' indices and fields to their `Subject.level_means`, if they need any."""
        if not any(term.centred_on_all_rows for one in self.layouts for term in one.model.terms):
            return None
        rows = [cohort.study.rows for cohort in self.cohorts]
        of_cohorts = [
            questions.level_means(layout, table, np.ones((1, len(y))), size)[0]
            for layout, (table, y, _) in zip(self.layouts, rows, strict=True)
        ]

        def of_members(indices: np.ndarray, fields: dict[str, Any]) -> np.ndarray:
            if len(rows) == 1 and "weights" in fields:  # responses, each with its own gaps
                live = fields["weights"][:, : len(rows[0].y)] > 0
                return questions.level_means(self.layouts[0], rows[0].table, live, size)
            return np.array(of_cohorts)[indices * (len(rows) > 1)]

        return of_members

    def _estimates(self, size: int) -> dict[str, Any]:
        """The members' estimates, as the fields that `reports` reads."""
        members = [cohort.members for cohort in self.cohorts]
        if self._stand_ins:
            models = [layout.model for layout in self.layouts]
            members = list(map(stand_ins.in_blank_model, self.cohorts, models))
        status = np.concatenate([one.status for one in members])
        coef = np.zeros((len(status), size + self.layouts[0].eliminated))
        lam = np.ones((len(status), len(self.job.design.lam)))
        for one, span, layout in zip(members, self.spans, self.layouts, strict=True):
            for start, own in (1, questions.mapped(layout)), (size, curves_of(layout)):
                coef[span, start : start + len(own)] = one.coef[:, own]
            lam[span, : one.lam.shape[1]] = one.lam
        theta = np.concatenate([one.theta for one in members])
        return {"start": Start(coef, theta, lam), "separated": status == Status.SEPARATED}


def _at_nodes(
    asked: reports.Effect, cohort: Cohort, described: StandIns, at: Points
) -> reports.Effect:
    """The question, with its `Effect.of_nodes`."""
    model, (index, x, _), of_nodes = cohort.study.model, at, []
    for j, local in zip(local_terms(model), described.smoothers, strict=True):
        values: Any = np.zeros((len(asked.values), local.smoother.size))
        if j == index:
            values[: len(x[0]), : model.terms[j].basis.size] = model.terms[j].basis.columns(x)
        of_nodes.append(values)
    return asked._replace(of_nodes=tuple(of_nodes))


def _with_estimates(cohort: Cohort, layout: Layout, members: Members) -> Cohort:
    coef, theta, _ = anchored(cohort.study, layout.to_model(members.coef.T), members.theta.T)
    lam = members.lam[:, : len(layout.model.lam)]
    return replace(cohort, estimates=members._replace(coef=coef.T, theta=theta.T, lam=lam))
