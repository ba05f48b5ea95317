"""A model's terms as the arrays from which a compiled batch makes its reports."""

from typing import Any, NamedTuple

import numpy as np

from jaxgam.bases.base import Basis, Covariates
from jaxgam.bases.parametric import Parametric
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.shaped import ShapedBasis
from jaxgam.estimation import screen
from jaxgam.estimation.layout import Layout
from jaxgam.estimation.stacks import padded_arguments, stack_padded
from jaxgam.formula.model import Model
from jaxgam.formula.study import Study
from jaxgam.inference.patterns import fine_bins
from jaxgam.inference.reports import Effect, Maps, Probes, Questions, Terms
from jaxgam.runtime.sizes import round_up

STEP = 4  # sizes are padded to multiples of this, so that like models share a program
NARROW = 32  # coefficients; wider smooths are tested with those within a factor of 2
UNPENALIZED = -1, False
LARGEST = 2000  # coefficients; a member with more fills a device alone
EFFECT_POINTS, EFFECT_WIDTH = 104, 24  # so that most terms share one program for their bands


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
    """Whether a batch reports on its members in one program."""
    return study.large is None and study.model.dense_size(None) <= LARGEST


def maps(layout: Layout) -> Maps:
    model, design = layout.model, layout.design
    size = round_up(1 + max(model.size, design.free.size + len(model.terms)), STEP)
    held = slice(1, 1 + model.size)
    starts = np.array([span.start for term, span in model if term.centred], int)
    to_design, balanced = np.zeros((design.free.size, size)), np.zeros((size, design.free.size))
    (centred, constants, holders), flat = np.zeros((3, len(starts), size)), np.zeros(size, bool)
    canonical = model.canonical(np.eye(model.size))
    to_design[:, held] = layout.to_design(canonical)
    balanced[held] = model.balanced(layout.to_model(np.diag(1.0 * design.free)))
    holders[:, held] = canonical[:, starts].T
    for row, span in enumerate(span for term, span in model if term.centred):
        centred[row, held][span], constants[row, 1 + span.start] = 1, 1
    for term, span in model:
        flat[held][span] = term.basis.flat
    parts: Any = to_design, balanced, centred, constants, holders, flat
    return Maps(*parts)


def _width(size: int, least: int) -> int:
    return round_up(max(size, least), STEP if size <= 4 * STEP else 2 * STEP)


def _positions(rows: list[np.ndarray], least: int = 1) -> Any:
    """Positions in the model's coefficients, as `Maps` counts them, in rows of one length."""
    found = np.zeros((len(rows), _width(max(map(len, rows)), least)), np.int32)
    for row, own in zip(found, rows, strict=True):
        row[: len(own)] = 1 + own
    return found


def _estimated(model: Model, index: int) -> np.ndarray:
    return model.spans[index].start + np.flatnonzero(model.estimated(index))


def kind(exact: Model, model: Model, index: int) -> tuple[int, bool]:
    """Terms of one kind are tested together. ``model`` has any stand-ins."""
    term = model.terms[index]
    if not any(lam != 0 for lam in term.lam):
        return UNPENALIZED
    is_shaped = isinstance(exact.terms[index].basis, ShapedBasis)
    return ((term.basis.size - 1) // NARROW).bit_length(), is_shaped


def questions(
    study: Study, layout: Layout, tests: bool, probes: bool, width: int
) -> tuple[Questions, Labels]:
    """For the table, perhaps without its tests, and perhaps for the knots too.

    Each smooth is padded to ``width`` at least, here and below.
    """
    probed = screen.probed(study.model) if probes else []
    exact, model, chosen = study.model, layout.model, layout.model.chosen
    shown = [j for j, term in enumerate(model.terms) if term.inputs]
    named = model.named(study.family.has_intercept)
    estimated = {j: _estimated(model, j) for j in shown if tests and exact.terms[j].basis.linear}

    alike: dict[tuple[int, bool], list[int]] = {}
    for j in estimated:
        alike.setdefault(kind(exact, model, j), []).append(j)
    alike = dict(sorted(alike.items()))

    def tested(kind: tuple[int, bool], indices: list[int]) -> Terms:
        curves = [chosen[model.slots[j]][: model.terms[j].basis.curve_lams].any() for j in indices]
        positions = _positions([estimated[j] for j in indices], 1 if kind == UNPENALIZED else width)
        shapes = _constraints(exact, model, indices, positions.shape[1]) if kind[1] else None
        penalty = _tested_penalty(model, indices, curves, positions.shape[1])
        return Terms(positions, np.array(curves), shapes, penalty)  # type: ignore[arg-type]

    stacks = {key: tested(key, indices) for key, indices in alike.items()}
    asked = Questions(
        _positions([np.array(list(named.values()), int)])[0],
        *_edf_owners(layout, shown),
        stacks.pop(UNPENALIZED, None),
        tuple(stacks.values()),
        _probes(study, layout, probed, width) if probed else None,
    )
    labels = [[model.terms[j].label for j in indices] for indices in (shown, *alike.values())]
    return asked, Labels(list(named), labels[0], labels[1:], probed)


def _tested_penalty(
    model: Model, indices: list[int], chosen: list[Any], width: int
) -> np.ndarray | None:
    """`Terms.penalty`."""
    penalty = np.zeros((len(indices), width))
    for row, j, is_chosen in zip(penalty, indices, chosen, strict=True):
        basis = model.terms[j].basis
        if is_chosen and basis.tested_lam:
            own = basis.penalty.sum(axis=0)[model.estimated(j)]
            row[: len(own)] = basis.tested_lam * own
    return penalty if penalty.any() else None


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
    model: Model, index: int, x: Covariates, present: np.ndarray, derivative: int, width: int
) -> Effect:
    """For one term at those of x that are ``present``, as `Functionals.effect` shows it."""
    term, span, width = model.terms[index], model.spans[index], max(width, EFFECT_WIDTH)
    positions = _positions([np.arange(span.start, span.stop)], width)[0]
    values = effect_values(term.basis, x, present, derivative, width)
    estimated = _estimated(model, index)
    chosen = model.chosen[model.slots[index]].any() and len(estimated) > 0
    less_means = isinstance(term.basis, Parametric) and not (derivative or term.basis.has_factor)
    flags: Any = np.array([chosen, bool(term.lam)])
    centred = less_means * (np.arange(len(values)) < len(present))[:, None]
    own = Terms(_positions([estimated], width)[0], flags[0])
    return Effect(values, positions, own, flags[1], centred)  # type: ignore[arg-type]
