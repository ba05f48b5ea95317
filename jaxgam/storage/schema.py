"""Format version 3: each kind of record, its fields, and what holds them in this release.

The names on the left are the format, and docs/saving.md gives their meaning. They never change
within a version. Classes and attributes may be renamed freely, by editing the right side.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from jaxgam.bases.banded import BandedBasis
from jaxgam.bases.local import LocalBasis
from jaxgam.bases.nodes import Reduced
from jaxgam.bases.parametric import Parametric
from jaxgam.bases.piecewise import PiecewiseBasis
from jaxgam.bases.random import RandomCurves, RandomLevels
from jaxgam.bases.ranked import CustomBasis, RankedBasis
from jaxgam.bases.shaped import ShapedBasis
from jaxgam.bases.spline_sets import SplineSet
from jaxgam.bases.splines import ExactSplineBasis
from jaxgam.bases.surfaces import Tensor, ThinPlate
from jaxgam.estimation.functionals import Functionals
from jaxgam.estimation.plans import Options
from jaxgam.estimation.solution import Solution
from jaxgam.estimation.sums import TermSums
from jaxgam.families.links import Link
from jaxgam.fitting.batch import Members
from jaxgam.formula.aliasing import Aliasing
from jaxgam.formula.frames import Column
from jaxgam.formula.model import Model
from jaxgam.formula.study import Rows, Study
from jaxgam.formula.terms import Term
from jaxgam.formula.variables import Encoding, Variable
from jaxgam.inference.equations import Equations
from jaxgam.results.analysis import Analysis, Digest
from jaxgam.results.large_term import OwnError
from jaxgam.results.posterior import Uncertainty

Class = TypeVar("Class", bound=type)


@dataclass
class Kind:
    holder: type | None  # None until `stored` names a class from a later layer
    attributes: dict[str, str]  # by the field's name in a file
    makes_fits: bool = False  # the holder also takes `_as_fit`, which is no part of the file


def _kind(holder: type | None, fields: str, makes_fits: bool = False) -> Kind:
    """Each field is ``name``, or ``name=attribute`` where the two differ."""
    pairs = (field.partition("=") for field in fields.split())
    return Kind(holder, {name: attribute or name for name, _, attribute in pairs}, makes_fits)


_PENALTY = "penalty lam_unit unpenalized=n_lines"
_SPLINE = f"knots polynomials=table period selected {_PENALTY}"
_NODES = "axes points centre spread counts lam_unit unpenalized=n_lines"
_BATCH = "study=_study members=_members"

KINDS = {
    # What a model is.
    "study": _kind(
        Study,
        "formulas response family encoding model offsets strata notes doubts "
        "rows idle_rows=idle complete weighted=live groupings=labels",
    ),
    "encoding": _kind(Encoding, "variables constants functions"),
    "variable": _kind(Variable, "expression=source type=kind levels ordered exact zone"),
    "link": _kind(Link, "name inverse link log_mean log_complement"),
    "model": _kind(Model, "terms aliasing"),
    "aliasing": _kind(Aliasing, "kept aliased alias constant whitening"),
    "term": _kind(
        Term,
        "label predictor variables=inputs basis columns by level lam df default_k=growable pinned "
        "centred_on_level",
    ),
    # Bases.
    "parametric": _kind(Parametric, "codings"),
    "random_effect": _kind(RandomLevels, "levels"),
    "random_curves": _kind(RandomCurves, "curve transform penalty=block lam_unit levels"),
    "banded_spline": _kind(BandedBasis, "knots"),
    "spline": _kind(PiecewiseBasis, _SPLINE),
    "shaped_spline": _kind(ShapedBasis, f"{_SPLINE} shape"),
    "exact_spline": _kind(ExactSplineBasis, "knots"),
    "thin_plate": _kind(ThinPlate, f"centre spread knots transform selected {_PENALTY}"),
    "tensor": _kind(Tensor, f"margins kept removed selected {_PENALTY}"),
    "local": _kind(LocalBasis, f"{_NODES} degree ranks"),
    "running": _kind(RankedBasis, f"{_NODES} smoother=kind options"),
    "own_smoother": _kind(CustomBasis, f"{_NODES} function options linear"),
    "stand_in": _kind(Reduced, f"basis=whole transform {_PENALTY}"),
    # Data.
    "rows": _kind(Rows, "table y weights"),
    "grouping": _kind(Column, "codes=values"),
    # Estimates.
    "fit": _kind(Analysis, "study estimates=solution options digest"),
    "options": _kind(Options, "method solver max_iter dtype"),
    "estimates": _kind(
        Solution, "coef lam params deviance status n_iter eta score weights equations term_sums"
    ),
    "term_sums": _kind(TermSums, "traces totals slopes"),
    "equations": _kind(
        Equations,
        "coef gram gradient cross param_gradient param_weights weights pearson observations",
    ),
    "digest": _kind(
        Digest,
        "centring=functionals n_rows notes df null_deviance loglik covariance=uncertainty "
        "lam_errors edf df_residual scale aic tests slopes n_damped variance_components",
    ),
    "centring": _kind(Functionals, "model family variables means ranges"),
    "covariance": _kind(
        Uncertainty, "centring=functionals factor at_fitted_lam reference_df own_error=own"
    ),
    "own_error": _kind(OwnError, "term=index lower inverse block scale removed"),
    # Batches.
    "members": _kind(Members, "coef params=theta lam deviance status n_iter"),
    "bootstrap": _kind(None, f"{_BATCH} resampling=_resampler", makes_fits=True),
    "resampling": _kind(
        None, "fit=analysis kind seed clusters=unit stratum_sizes=sizes block moving redrawn counts"
    ),
    "path": _kind(None, f"{_BATCH} options=_options along=_along", makes_fits=True),
    "many": _kind(
        None,
        f"{_BATCH} names options=_options responses=_responses alone=_alone cohorts=_together "
        "findings=_findings doubts=_doubts by=_by",
        makes_fits=True,
    ),
    "cohort": _kind(None, "study positions responses kin members=estimates"),
    "kin": _kind(None, "partition splines"),
    "partition": _kind(None, "study=whole groups=codes"),
    "spline_set": _kind(SplineSet, "knots polynomials=table penalty lam_unit"),
    "findings": _kind(None, "figures known"),
    "responses": _kind(None, "study matrices"),
    # Extensions.
    "transformed_model": _kind(None, "fit=_analysis converged n_iter response=_response"),
    "index_model": _kind(None, "fit=_analysis converged n_iter study=_study coef=_coef"),
    "local_likelihood": _kind(None, f"x {_BATCH} neighbourhoods=_near targets=_at"),
    "neighbourhoods": _kind(None, "rows targets kernel span bandwidth"),
}


def stored(name: str) -> Callable[[Class], Class]:
    """Mark the class that holds a kind of record, in a layer that this one cannot import."""

    def register(holder: Class) -> Class:
        KINDS[name].holder = holder
        return holder

    return register


def kind_of(value: object) -> str:
    for name, kind in KINDS.items():
        if type(value) is kind.holder:
            return name
    raise unsavable(value)


def unsavable(value: object) -> TypeError:
    return TypeError(
        f"A {type(value).__name__} cannot be saved. Build a family with jg.Family, not by "
        "subclassing, and give a smoother numbers, text or arrays as options. Or pickle."
    )
