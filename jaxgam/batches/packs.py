"""Members of a batch as one program takes them: on one design, or on a stack of like designs."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgam.bases.base import Covariates
from jaxgam.estimation import questions, screen
from jaxgam.estimation.functionals import anchored
from jaxgam.estimation.layout import Layout, lay_out, padded_inputs
from jaxgam.estimation.members import Differences, batch_layout, padded_fields
from jaxgam.estimation.questions import Labels
from jaxgam.estimation.stacks import stack_padded
from jaxgam.estimation.stages import Options, cast, plan
from jaxgam.fitting.batch import Job, Members, fit_batch, run_on
from jaxgam.fitting.inputs import Start
from jaxgam.fitting.state import Status
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.inference import reports, simultaneous
from jaxgam.results.analysis import Analysis
from jaxgam.runtime import sizes
from jaxgam.runtime.chunks import Task
from jaxgam.runtime.devices import double_precision
from jaxgam.storage.schema import stored


@stored("cohort")
@dataclass(frozen=True, eq=False)
class Cohort:
    """Members of a batch that have one model: the same knots and levels. A group has its own."""

    study: Study
    positions: np.ndarray  # in the batch
    members: Members

    @classmethod
    def of(cls, fit: Analysis, position: int) -> "Cohort":
        """That of a member which was fitted on its own."""
        parts = (np.array([getattr(fit.solution, name)]) for name in Members._fields)
        return cls(fit.study, np.array([position]), Members(*parts))

    def take(self, chosen: np.ndarray) -> "Cohort":
        members = Members(*(part[chosen] for part in self.members))
        return Cohort(self.study, self.positions[chosen], members)


def _figures(shared: dict[str, Any], own: dict[str, Any], _: None) -> reports.Figures:
    return reports.figures(**shared, **own)


def _effect(shared: dict[str, Any], own: dict[str, Any], _: None) -> reports.Errors:
    return reports.effect(**shared, **own)


@dataclass(frozen=True, eq=False)
class Pack:
    """One study with all of its members, or if ``stacked``, several with one member each."""

    studies: list[Study]
    layouts: list[Layout]
    job: Job
    fields: Callable[[np.ndarray], dict[str, Any]]  # in which some members differ from the job
    stacked: bool

    @classmethod
    def on_one_design(cls, study: Study, differences: Differences, count: int) -> "Pack":
        layout = batch_layout(study, study.model, "direct", count).unbinned()
        job = Job(layout.design, study.family, padded_inputs(study, layout, study.model.lam), 0)

        def fields(indices: np.ndarray) -> dict[str, Any]:
            return padded_fields(study, layout, differences(indices))

        return cls([study], [layout], job, fields, False)

    @classmethod
    def of_designs(cls, studies: list[Study], layouts: list[Layout]) -> "Pack":
        jobs = [
            Job(layout.design, study.family, padded_inputs(study, layout, study.model.lam), 0)
            for study, layout in zip(studies, layouts, strict=True)
        ]
        design, family, inputs, *_ = _stacked([job[:3] for job in jobs])
        whole = {"design": design, "family": family, **inputs._asdict()}
        return cls(studies, layouts, jobs[0], lambda indices: _some(whole, indices), True)

    def fit(self, options: Options) -> list[Members]:
        """The one member of each study of a stack, as exactly as it would be fitted alone."""
        (stage,) = plan(self.studies[0], options)
        job = Job(*cast(self.job[:3], options.dtype), options.max_iter)

        def own(indices: np.ndarray) -> dict[str, Any]:
            return cast(self.fields(indices), options.dtype)

        with jax.enable_x64(options.dtype == "float64"):
            found = cast(fit_batch(job, own, len(self.studies), stage.settings), "float64")
        each = (Members(*(part[i : i + 1] for part in found)) for i in range(len(self.studies)))
        return list(map(_in_model, self.studies, self.layouts, each))

    def figures(
        self, members: list[Members], tests: bool, probed: list[list[int]]
    ) -> tuple[reports.Figures, list[Labels]]:
        """Those of all the members, and each study's names for them."""
        asked, labels = zip(
            *map(questions.questions, self.studies, self.layouts, [tests] * len(probed), probed),
            strict=True,
        )
        return self._run(_figures, members, asked, {}), list(labels)

    def effects(
        self,
        members: list[Members],
        points: Sequence[tuple[int, Covariates, np.ndarray]],
        derivative: int,
        level: float | None,
    ) -> reports.Errors:
        """Each study's term at its points, bar those it lacks. ``level`` is a simultaneous band's."""
        each = zip(self.studies, points, strict=True)
        asked = [questions.effect(study.model, *at, derivative) for study, at in each]
        rank = max(min(one.values.shape) for one in asked)
        noise = None if level is None else simultaneous.noise(rank)
        return self._run(_effect, members, asked, {"level": np.float64(level or 0), "noise": noise})

    def _run(
        self, function: Any, members: list[Members], asked: Sequence[Any], more: dict[str, Any]
    ) -> Any:
        maps = list(map(questions.maps, self.layouts))
        about = [{"maps": one, "asked": other} for one, other in zip(maps, asked, strict=True)]
        shared = {"job": self.job, **more, **({} if self.stacked else about[0])}
        each = _stacked(about) if self.stacked else {}
        estimates = self._estimates(members)

        def own(indices: np.ndarray) -> dict[str, Any]:
            fields = self.fields(indices) | _some(estimates, indices)
            return {"fields": fields, **_some(each, indices)}

        count, rowwise = len(estimates["separated"]), self.job.family.rowwise
        with double_precision():
            return run_on(self.job.design, Task(function), shared, own, count, rowwise)

    def _estimates(self, members: list[Members]) -> dict[str, Any]:
        """The members' estimates, as the fields that `reports` reads."""
        status = np.concatenate([one.status for one in members])
        theta = np.concatenate([one.theta for one in members])
        coef = np.zeros(
            (len(status), max(questions.padded_size(one.model) for one in self.studies))
        )
        lam, start = np.ones((len(status), len(self.job.design.lam))), 0
        for one in members:
            rows, start = slice(start, start + len(one.status)), start + len(one.status)
            coef[rows, 1 : 1 + one.coef.shape[1]], lam[rows, : one.lam.shape[1]] = one.coef, one.lam
        return {"start": Start(coef, theta, lam), "separated": status == Status.SEPARATED}


def _in_model(study: Study, layout: Layout, members: Members) -> Members:
    coef, theta, _ = anchored(study, layout.to_model(members.coef.T), members.theta.T)
    return members._replace(coef=coef.T, theta=theta.T, lam=members.lam[:, : len(study.model.lam)])


def _stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(stack_padded, *trees)


def _some(tree: Any, indices: np.ndarray) -> Any:
    """Some members' parts of stacked arrays; without a copy if they are consecutive."""
    consecutive = np.all(np.diff(indices) == 1)
    chosen = slice(indices[0], indices[-1] + 1) if consecutive else indices
    return jax.tree.map(lambda each: each[chosen], tree)


def stacks(studies: Sequence[Study], options: Options) -> Iterator[tuple[list[int], Pack]]:
    """The studies, by their positions, in packs of a few sizes."""
    rows = sizes.shared_rows([len(study.rows.y) for study in studies])
    alike: dict[Hashable, list[int]] = {}
    for position, study in enumerate(studies):
        alike.setdefault((rows[position], _likeness(study, options)), []).append(position)
    for positions in alike.values():
        padded = rows[positions[0]]
        room = max((studies[i].model for i in positions), key=lambda model: model.size)
        most = max(sizes.STACKED_CELLS // (padded * sizes.padded_columns(room.size)), 1)
        for some in np.array_split(positions, -(-len(positions) // most)):
            by_shape: dict[Hashable, dict[int, Layout]] = {}
            for i in some.tolist():
                layout = _padded_layout(studies[i], padded, room)
                shape = jax.tree.structure(layout.design), layout.design.members.shape
                by_shape.setdefault(shape, {})[i] = layout
            for layouts in by_shape.values():
                chosen = list(layouts)
                yield chosen, Pack.of_designs([studies[i] for i in chosen], list(layouts.values()))


def _padded_layout(study: Study, rows: int, room: Model) -> Layout:
    table = study.rows.table
    return lay_out(study.model, table, "direct", study.family, rows=rows, dense=True, room=room)


def _likeness(study: Study, options: Options) -> Hashable:
    """What groups must share for one program to fit them and to report on them."""
    leaves, family = jax.tree.flatten(study.family)
    terms = tuple(
        (term.predictor, term.centred, len(term.lam), questions.kind(study.model, j))
        for j, term in enumerate(study.model.terms)
    )
    probes = bool(screen.probed(study.model))
    return family, *map(np.shape, leaves), terms, probes, plan(study, options)[0].settings
