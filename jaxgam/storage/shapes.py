"""Checking that the sizes in a saved record agree with each other and with the records it holds.

Checksums show that a file is as it was written, but not that its writer was right. An array of
the wrong length is often sliced or broadcast without an error, and then gives wrong numbers.
Each check takes a record's fields, by their names in the file.
"""

import math
from collections.abc import Callable, Iterable
from types import SimpleNamespace as Fields
from typing import Any

import numpy as np

from jaxgam.bases.parametric import Parametric
from jaxgam.families.base import Family
from jaxgam.families.categorical import Categorical
from jaxgam.families.resistant import base_of
from jaxgam.formula.model import Model
from jaxgam.formula.terms import ROWS

ANY = None  # in a shape, an axis of any length


def check(kind: str, fields: dict[str, Any]) -> None:
    """Raise `ValueError` if a record's sizes disagree. Those of the records in it are known to."""
    if kind in _CHECKS:
        try:
            _CHECKS[kind](Fields(**fields))
        except ValueError as error:
            raise ValueError(f"in a record of the kind {kind!r}, {error}") from None


def _shape(shape: tuple[int | None, ...], **arrays: Any) -> None:
    """Require each array to have this shape."""
    for name, array in arrays.items():
        actual = np.shape(array)
        pairs = zip(shape, actual, strict=False)
        if len(actual) != len(shape) or any(need not in (ANY, has) for need, has in pairs):
            needed = str(shape).replace("None", "any")
            raise ValueError(f"{name} has shape {actual} where {needed} is needed")


def _length(length: int, **sequences: Any) -> None:
    """Require each sequence to have this many entries."""
    for name, sequence in sequences.items():
        if len(sequence) != length:
            raise ValueError(f"{name} has {len(sequence)} entries where {length} are needed")


def _positions(length: int, **positions: Iterable[int]) -> None:
    """Require each set of positions to lie within a sequence of this length."""
    for name, indices in positions.items():
        array = np.asarray(indices if isinstance(indices, np.ndarray) else list(indices))
        if array.size and (array.min() < 0 or array.max() >= length):
            raise ValueError(f"{name} has a position outside 0 to {length - 1}")


def _n_params(family: Family) -> int:
    return sum(np.size(value) for value in family.params.values())


# Bases.


def _penalty(basis: Fields, size: int) -> None:
    _shape((len(basis.lam_unit), size), penalty=basis.penalty)
    _positions(size + 1, unpenalized=[basis.unpenalized])


def _spline(spline: Fields) -> None:
    _shape((ANY,), knots=spline.knots)
    _shape((len(spline.knots) + 1, ANY, ANY), polynomials=spline.polynomials)
    _penalty(spline, spline.polynomials.shape[2])


def _spline_set(splines: Fields) -> None:
    count, size = splines.knots.shape
    _shape((count, size + 1, 4, size), polynomials=splines.polynomials)
    _shape((count, 1, size), penalty=splines.penalty)
    _shape((count, 1), lam_unit=splines.lam_unit)


def _thin_plate(surface: Fields) -> None:
    n_knots, n_variables = surface.knots.shape
    _shape((n_variables,), centre=surface.centre, spread=surface.spread)
    _shape((1 + n_variables + n_knots, ANY), transform=surface.transform)
    _penalty(surface, surface.transform.shape[1])


def _tensor(surface: Fields) -> None:
    _positions(math.prod(margin.size for margin in surface.margins), kept=surface.kept)
    _shape((len(surface.kept),) * np.ndim(surface.removed), removed=surface.removed)
    _penalty(surface, len(surface.kept))


def _on_nodes(basis: Fields) -> None:
    _shape((len(basis.axes),), centre=basis.centre, spread=basis.spread)
    _shape((ANY, len(basis.axes)), points=basis.points)
    _shape((len(basis.points) + math.prod(map(len, basis.axes)),), counts=basis.counts)


def _random_curves(curves: Fields) -> None:
    _shape((curves.curve.size, ANY), transform=curves.transform)
    _shape((len(curves.lam_unit), curves.transform.shape[1]), penalty=curves.penalty)


def _stand_in(reduced: Fields) -> None:
    _shape((reduced.basis.size, ANY), transform=reduced.transform)
    _penalty(reduced, reduced.transform.shape[1])


# The model and its data.


def _term(term: Fields) -> None:
    _length(len(term.basis.lam_unit), lam=term.lam)
    if isinstance(term.basis, Parametric):
        _length(len(term.basis.codings), variables=term.variables)
        _length(term.basis.size, columns=term.columns)


def _aliasing(aliasing: Fields) -> None:
    _shape((len(aliasing.kept), len(aliasing.aliased)), alias=aliasing.alias)
    _shape((len(aliasing.kept),), constant=aliasing.constant)
    _shape((len(aliasing.whitening),) * 2, whitening=aliasing.whitening)


def _model(model: Fields) -> None:
    size = sum(term.basis.size for term in model.terms)
    _positions(len(model.aliasing), predictor=(term.predictor for term in model.terms))
    for aliasing in model.aliasing:
        _positions(size, kept=aliasing.kept, aliased=aliasing.aliased)


def _rows(rows: Fields) -> None:
    _length(len(rows.table[ROWS]), y=rows.y)
    _shape((len(rows.y),), weights=rows.weights)
    for column in rows.table.values():
        _length(len(rows.y), table=column)


def _study(study: Fields) -> None:
    _length(study.model.n_predictors, offsets=study.offsets)
    _shape((int(study.complete.sum()),), weighted=study.weighted)
    _length(int(study.weighted.sum()), rows=study.rows.y)
    _length(int(np.sum(~study.weighted)), idle_rows=study.idle_rows.y)
    for grouping in study.groupings.values():
        _shape((len(study.complete),), groupings=grouping.values)
    family = base_of(study.family)
    if isinstance(family, Categorical) and family.levels:  # thresholds, or predictors, part them
        _length(1 + (_n_params(family) or study.model.n_predictors), levels=family.levels)


# One fit.


def _equations(equations: Fields) -> None:
    size, n_params = len(equations.coef), len(equations.param_gradient)
    _shape((size, size), gram=equations.gram)
    _shape((size,), gradient=equations.gradient)
    _shape((n_params, size), cross=equations.cross)
    _shape((n_params, n_params), param_weights=equations.param_weights)


def _fit(fit: Fields) -> None:
    study, estimates = fit.study, fit.estimates
    model, by_row = study.model, (study.model.n_predictors, len(study.rows.y))
    _shape((model.size,), coef=estimates.coef)
    _shape(model.lam.shape, lam=estimates.lam)
    _shape(by_row, eta=estimates.eta, score=estimates.score, weights=estimates.weights)
    _length(len(study.family.params), params=estimates.params)
    for name, start in study.family.params.items():
        _shape(np.shape(start), params=estimates.params[name])
    if (equations := estimates.equations) is not None:
        _shape((model.size,), equations=equations.coef)
        _shape((_n_params(study.family),), param_gradient=equations.param_gradient)
        _shape(by_row, weights=equations.weights)
    if (sums := estimates.term_sums) is not None:
        _shape((len(model.terms),), traces=sums.traces)
        _shape((model.size,), totals=sums.totals, slopes=sums.slopes)
    if fit.digest is not None:
        _shape((model.size,), centring=fit.digest.functionals.means)


def _centring(centring: Fields) -> None:
    _shape((centring.model.size,), means=centring.means)
    _length(len(centring.model.terms), ranges=centring.ranges)
    for term, ranges in zip(centring.model.terms, centring.ranges, strict=True):
        _shape((max(len(term.inputs), 1), 2), ranges=ranges)


def _own_error(error: Fields) -> None:
    _shape((ANY, len(error.removed)), lower=error.lower)
    _shape(error.lower.shape, inverse=error.inverse)


def _covariance(covariance: Fields) -> None:
    model, family = covariance.centring.model, covariance.centring.family
    _shape((model.size + _n_params(family), ANY), factor=covariance.factor)
    _positions(covariance.factor.shape[1] + 1, at_fitted_lam=[covariance.at_fitted_lam])
    if (error := covariance.own_error) is not None:
        _positions(len(model.terms), own_error=[error.index])
        basis = model.terms[error.index].basis
        _length(basis.size - basis.n_lines, own_error=error.removed)


def _digest(digest: Fields) -> None:
    for index, factor in (digest.lam_errors or {}).items():
        basis = digest.covariance.functionals.model.terms[index].basis
        _shape((basis.size, ANY), lam_errors=factor)


# Batches and extensions.


def _members(members: Fields) -> None:
    count = len(members.status)
    _shape((count,), deviance=members.deviance, n_iter=members.n_iter)
    _shape((count, ANY), coef=members.coef, params=members.params, lam=members.lam)


def _batch(batch: Fields, with_coef: bool = True) -> None:
    model: Model = batch.study.model
    _shape((ANY, model.size if with_coef else ANY), coef=batch.members.coef)
    _shape((ANY, len(model.lam)), lam=batch.members.lam)
    _shape((ANY, _n_params(batch.study.family)), params=batch.members.theta)


def _resampling(resampling: Fields) -> None:
    study = resampling.fit.study
    _shape((len(study.rows.y),), clusters=resampling.clusters)
    _length(int(np.sum(resampling.stratum_sizes)), clusters=np.unique(resampling.clusters))
    if resampling.counts is not None:
        _shape((int(np.sum(resampling.stratum_sizes)),), counts=resampling.counts)
    _positions(len(study.model.terms), moving=resampling.moving, redrawn=resampling.redrawn)


def _many(many: Fields) -> None:
    count = len(many.members.status)
    _batch(many, with_coef=many.cohorts is None and many.responses is not None)
    _length(count, names=many.names)
    _positions(count, alone=many.alone, doubts=many.doubts)
    for cohort in many.cohorts or ():
        _positions(count, cohorts=cohort.positions)
    if many.responses is not None:
        _length(count, responses=many.responses)
    if many.findings is not None:
        _length(count, findings=many.findings.known)


def _cohort(cohort: Fields) -> None:
    _batch(cohort)
    _length(len(cohort.members.status), positions=cohort.positions)
    for index, splines in (cohort.kin.splines if cohort.kin else {}).items():
        size = cohort.study.model.terms[index].basis.size
        _shape((len(cohort.positions), size), splines=splines.knots)


def _partition(partition: Fields) -> None:
    _shape(partition.study.complete.shape, groups=partition.groups)


def _findings(findings: Fields) -> None:
    for figures in findings.figures.values():
        for values in figures.values():
            _shape(findings.known.shape, figures=values)


def _responses(responses: Fields) -> None:
    count = responses.matrices["responses"].shape[1]
    for name, matrix in responses.matrices.items():
        columns = matrix.shape[2:] if name == "responses" else ()
        _shape((len(responses.study.complete), count, *columns), matrices=matrix)


def _index_model(model: Fields) -> None:
    curves = [term for term in model.fit.study.model.terms if not term.parametric]
    _shape((model.study.model.size, len(curves)), coef=model.coef)


def _neighbourhoods(neighbourhoods: Fields) -> None:
    _shape((ANY, neighbourhoods.rows.shape[1]), targets=neighbourhoods.targets)


def _local_likelihood(local: Fields) -> None:
    count, near = len(local.members.status), local.neighbourhoods
    _length(count, x=local.x, neighbourhoods=near.targets)
    _length(len(local.study.rows.y), neighbourhoods=near.rows)
    _batch(local)
    for column in local.targets.values():
        _length(count, targets=column)


_CHECKS: dict[str, Callable[[Fields], None]] = {
    "spline": _spline,
    "shaped_spline": _spline,
    "spline_set": _spline_set,
    "thin_plate": _thin_plate,
    "tensor": _tensor,
    "local": _on_nodes,
    "running": _on_nodes,
    "own_smoother": _on_nodes,
    "random_curves": _random_curves,
    "stand_in": _stand_in,
    "term": _term,
    "aliasing": _aliasing,
    "model": _model,
    "rows": _rows,
    "study": _study,
    "equations": _equations,
    "fit": _fit,
    "centring": _centring,
    "own_error": _own_error,
    "covariance": _covariance,
    "digest": _digest,
    "members": _members,
    "bootstrap": _batch,
    "path": _batch,
    "resampling": _resampling,
    "many": _many,
    "cohort": _cohort,
    "partition": _partition,
    "findings": _findings,
    "responses": _responses,
    "index_model": _index_model,
    "neighbourhoods": _neighbourhoods,
    "local_likelihood": _local_likelihood,
}
