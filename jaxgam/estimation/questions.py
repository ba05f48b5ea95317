"""A model's terms as the arrays from which a compiled batch makes its reports."""

from typing import Any, NamedTuple

import numpy as np

from jaxgam.bases.base import Basis, Covariates
from jaxgam.bases.parametric import Parametric
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.random import ByLevel
from jaxgam.bases.shaped import ShapedBasis
from jaxgam.estimation import large_questions, screen
from jaxgam.estimation.layout import Layout
from jaxgam.estimation.stacks import padded_arguments, stack_padded
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.formula.variables import Table
from jaxgam.inference.patterns import fine_bins
from jaxgam.inference.reports import Effect, Maps, Probes, Questions, Terms
from jaxgam.runtime.sizes import round_up

STEP = 4  # sizes are padded to multiples of this, so that like models share a program
NARROW = 32  # coefficients; wider smooths are tested with those within a factor of 2
LARGEST = 2000  # coefficients; a member with more fills a device alone
EFFECT_POINTS, EFFECT_WIDTH = 104, 24  # so that most terms share one program for their bands


class Kind(NamedTuple):
    """Terms of one kind are tested together."""

    width: int  # the number of doublings from `NARROW`
    is_shaped: bool = False
    tested_lams: int = 0  # how many rows of those it has


UNPENALIZED, ELIMINATED = Kind(-1), Kind(-2)


class Labels(NamedTuple):
    """The names of the entries of `Figures`."""

    coef: list[str]
    edf: list[str]
    p_values: list[list[str]]
    probed: list[int]  # the positions of those terms

    def of(self, found: Any, rows: slice, valid: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
        """Some members' figures by kind and name; NaN for those that are not ``valid``."""

        def named(names: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
            own = values[rows] if valid.all() else np.where(valid[:, None], values[rows], np.nan)
            return dict(zip(names, own.T, strict=False))

        tests = (named(*pair) for pair in zip(self.p_values, found.p_values, strict=True))
        return {
            "coef": named(self.coef, found.coef),
            "se": named(self.coef, found.se),
            "edf": named(self.edf, found.edf),
            "p_values": {label: p for each in tests for label, p in each.items()},
        }


def compiles(study: Study) -> bool:
    """Whether a batch reports on its members in one program.

    The program makes a local smoother's stand-in, and cannot centre it over other levels' rows.
    """
    terms = study.model.terms
    if any(term.centred_on_all_rows and not term.basis.penalized for term in terms):
        return False
    return study.model.dense_size(study.large) <= LARGEST


def mapped(layout: Layout) -> np.ndarray:
    """The positions of the model's coefficients that `Maps` holds: all that are not eliminated."""
    return np.delete(np.arange(layout.model.size), large_questions.curves_of(layout))


def maps(layout: Layout) -> Maps:
    model, small, kept = layout.model, layout.small_size, mapped(layout)
    size = round_up(1 + max(len(kept), small + len(model.terms)), STEP)

    def placed(values: np.ndarray) -> np.ndarray:
        """From the model's coefficients, along the last axis."""
        padded = np.zeros((*values.shape[:-1], size), values.dtype)
        padded[..., 1 : 1 + len(kept)] = values[..., kept]
        return padded

    canonical = model.canonical(1.0 * (np.arange(model.size)[:, None] == kept))
    to_design = np.zeros((small, size))
    to_design[:, 1 : 1 + len(kept)] = layout.to_design(canonical)[:small]
    free = np.eye(len(layout.source), small) * layout.design.free[:small]
    balanced = placed(model.balanced(layout.to_model(free)).T).T

    centred = [j for j, term in enumerate(model.terms) if term.centred]
    starts = np.array([model.spans[j].start for j in centred], int)
    parts: Any = (
        to_design,
        balanced,
        placed(_owned(model, centred)),
        placed(1.0 * (starts[:, None] == np.arange(model.size))),
        placed(canonical[:, np.searchsorted(kept, starts)].T),
        placed(np.concatenate([term.basis.flat for term in model.terms])),
        np.array([j == layout.large for j in centred], bool),
    )
    return Maps(*parts)


def level_means(layout: Layout, table: Table, live: np.ndarray, size: int) -> np.ndarray:
    """`Subject.level_means`, for each row of ``live``, which marks the rows that a member has."""
    means = np.full((len(live), layout.model.size), np.nan)
    shares = live / np.maximum(live.sum(axis=1, keepdims=True), 1)
    for term, span in layout.model:
        if term.centred_on_all_rows:
            means[:, span] = shares @ term.basis.matrix(term.covariates(table))
    kept = mapped(layout)
    return np.pad(means[:, kept], ((0, 0), (1, size - 1 - len(kept))), constant_values=np.nan)


def _width(size: int, least: int) -> int:
    return round_up(max(size, least), STEP if size <= 4 * STEP else 2 * STEP)


def _positions(layout: Layout, rows: list[np.ndarray], least: int = 1) -> Any:
    """Positions in the model's coefficients, as `Maps` counts them, in rows of one length."""
    found = np.zeros((len(rows), _width(max(map(len, rows)), least)), np.int32)
    kept = mapped(layout)
    for row, own in zip(found, rows, strict=True):
        row[: len(own)] = 1 + np.searchsorted(kept, own)
    return found


def _estimated(model: Model, index: int) -> np.ndarray:
    return model.spans[index].start + np.flatnonzero(model.tested(index))


def kind(study: Study, model: Model, index: int) -> Kind:
    """``model`` is the study's, with any stand-ins."""
    term = model.terms[index]
    if index == study.large:
        return ELIMINATED
    if term.shrunk_to_zero or not any(lam != 0 for lam in term.lam):
        return UNPENALIZED
    is_shaped = isinstance(study.model.terms[index].basis, ShapedBasis)
    return Kind(
        ((term.basis.size - 1) // NARROW).bit_length(), is_shaped, len(model.tested_lams(index))
    )


def questions(
    study: Study, layout: Layout, tests: bool, probes: bool, width: int
) -> tuple[Questions, Labels]:
    """For the table, perhaps without its tests, and perhaps for the knots too.

    Each smooth is padded to ``width`` at least, here and below.
    """
    probed = screen.probed(study.model) if probes else []
    model, named = layout.model, layout.model.named(study.family.has_intercept)
    shown = [j for j, term in enumerate(model.terms) if term.inputs]
    alike: dict[Kind, list[int]] = {}
    for j in shown:
        if tests and study.model.terms[j].basis.linear:
            alike.setdefault(kind(study, model, j), []).append(j)
    alike = dict(sorted(alike.items()))
    labels = [[model.terms[j].label for j in indices] for indices in (shown, *alike.values())]

    large, unpenalized = alike.pop(ELIMINATED, None), alike.pop(UNPENALIZED, None)
    asked = Questions(
        _positions(layout, [np.array(list(named.values()), int)])[0],
        *_edf_owners(layout, shown),
        large_questions.tested(layout, *large) if large else None,
        _tested(study, layout, unpenalized, 1) if unpenalized else None,
        tuple(_tested(study, layout, indices, width) for indices in alike.values()),
        _probes(study, layout, probed, width) if probed else None,
        random_lams(layout),
    )
    return asked, Labels(list(named), labels[0], labels[1:], probed)


def random_lams(layout: Layout) -> Any:
    """Which of the design's lams belong to ``re`` and ``fs`` terms; None if there are none."""
    is_random = np.zeros(len(layout.design.lam), bool)
    for term, slot in zip(layout.model.terms, layout.model.slots, strict=True):
        is_random[slot] = isinstance(term.basis, ByLevel)
    return is_random if is_random.any() else None


def _tested(study: Study, layout: Layout, indices: list[int], least: int) -> Terms:
    """Some terms of one kind, padded to a width of at ``least`` so much."""
    model = layout.model
    chosen = np.array([model.chooses(j) for j in indices])
    positions = _positions(layout, [_estimated(model, j) for j in indices], least)
    width, (_, is_shaped, tested_lams) = positions.shape[1], kind(study, model, indices[0])
    shapes = _constraints(study.model, model, indices, width) if is_shaped else None
    penalties = _tested_penalties(model, indices, width) if tested_lams else None
    return Terms(positions, chosen, shapes, penalties)  # type: ignore[arg-type]


def _tested_penalties(model: Model, indices: list[int], width: int) -> np.ndarray:
    """`Terms.penalties`."""
    each = [
        model.tested_lams(j) @ model.terms[j].basis.penalty[:, model.estimated(j)] for j in indices
    ]
    return stack_padded(np.zeros((0, width)), *each)[1:]


def _constraints(exact: Model, model: Model, shaped: list[int], width: int) -> np.ndarray:
    """`Terms.constraints`."""
    rows = [exact.terms[j].basis.constraints[:, model.estimated(j)] for j in shaped]  # type: ignore[attr-defined]
    return stack_padded(np.zeros((0, width)), *rows)[1:]


def _owned(model: Model, chosen: list[int]) -> np.ndarray:
    """Which coefficients are each term's, with one more for the design's padding."""
    owned = np.zeros((len(chosen), model.size + 1))
    for row, j in zip(owned, chosen, strict=True):
        row[model.spans[j]] = 1
    return owned


def _edf_owners(layout: Layout, shown: list[int]) -> tuple[Any, Any]:
    owners, (shared, projector, _) = _owned(layout.model, shown), layout.model.shared_lines
    of_shared = owners[:, shared] @ np.diag(projector)
    owners[:, shared] = 0
    return owners[:, layout.source], of_shared


def _probes(study: Study, layout: Layout, probed: list[int], width: int) -> Probes:
    table, rows = study.rows.table, layout.design.rows
    terms = [layout.model.terms[j] for j in probed]
    bins, scales = np.zeros((len(terms), rows), np.int32), np.ones((len(terms), rows))
    cells = width + 1
    for term, own_bins, own_scale in zip(terms, bins, scales, strict=True):
        (x, *_), scale = padded_arguments(term, table, rows)
        own_scale[:] = 1 if scale is None else scale
        if isinstance(term.basis, PiecewiseBasis):
            own_bins[:] = fine_bins(*term.basis.locate(x))  # type: ignore[arg-type]
            cells = max(cells, len(term.basis.table))
    owned = _owned(layout.model, probed)[:, layout.source]
    parts: Any = np.array([term.predictor for term in terms]), bins, scales, owned
    return Probes(*parts, np.zeros(round_up(cells, NARROW), bool))  # type: ignore[arg-type, call-arg]


def effect_values(
    basis: Basis, x: Covariates, present: np.ndarray, derivative: int, width: int
) -> np.ndarray:
    """`Effect.values`."""
    width = max(width, EFFECT_WIDTH)
    values = np.zeros((round_up(len(present), EFFECT_POINTS), _width(basis.size, width)))
    columns = basis.evaluate(x, np.eye(basis.size), derivative)
    values[: len(present), : basis.size] = columns * present[:, None]
    return values


def effect(
    layout: Layout, index: int, x: Covariates, present: np.ndarray, derivative: int, width: int
) -> Effect:
    """For one term at those of x that are ``present``, as `Functionals.effect` shows it."""
    if index == layout.large:
        return _large_effect(layout, index, x, present, derivative)
    model, width = layout.model, max(width, EFFECT_WIDTH)
    term, span = model.terms[index], model.spans[index]
    positions = _positions(layout, [np.arange(span.start, span.stop)], width)[0]
    values = effect_values(term.basis, x, present, derivative, width)
    estimated = _estimated(model, index)
    chosen = model.chosen[model.slots[index]].any() and len(estimated) > 0
    less_means = isinstance(term.basis, Parametric) and not (derivative or term.basis.has_factor)
    centred = less_means * (np.arange(len(values)) < len(present))[:, None]
    own = Terms(_positions(layout, [estimated], width)[0], np.array(chosen))  # type: ignore[arg-type]
    return Effect(values, positions, own if term.lam else None, centred)  # type: ignore[arg-type]


def _large_effect(
    layout: Layout, index: int, x: Covariates, present: np.ndarray, derivative: int
) -> Effect:
    """Only its lines, if it has any, are in `Effect.values`."""
    basis: Any = layout.model.terms[index].basis
    lines = layout.model.spans[index].start + np.arange(basis.n_lines)
    values = np.zeros((round_up(len(present), EFFECT_POINTS), STEP))
    if len(lines):
        values[: len(present), : len(lines)] = basis.line.matrix(x, derivative) * present[:, None]
    curves = large_questions.windows(basis, x, present, derivative, len(values))
    parts: Any = values, _positions(layout, [lines])[0], None, np.zeros((len(values), 1))
    return Effect(*parts, curves=curves)  # type: ignore[misc]
