"""Capturing every function of the user's in a family, for one shape of response."""

import numpy as np

from jaxgam.families.base import Family
from jaxgam.families.functions import (
    DOUBLE,
    Captured,
    Precision,
    Shape,
    Signature,
    accepted,
    bare,
    capture,
)
from jaxgam.families.links import CapturedLink, Link
from jaxgam.families.resistant import Robust, base_of, with_base
from jaxgam.families.subclasses import with_captured_methods


def captured(
    family: Family, y: Shape, predictors: int, precisions: tuple[Precision, ...] = DOUBLE
) -> Family:
    """The family with its functions as they are now; ``y`` is the shape of the whole response."""
    eta: Shape = () if predictors == 1 else (predictors,)
    if isinstance(family, Robust):
        if callable(family.rho):
            rho = capture(family.rho, Signature("function rho", ((),), (), precisions))
            family = family.replace(rho=rho)
        assert isinstance(family, Robust)
        family = family.around(captured(family.base, y, predictors, precisions))
    if isinstance(link := getattr(family, "link", None), Link) and not link.built_in_name:
        family = family.replace(link=_captured_link(link, precisions))
    if family.is_users:
        family = _with_captured_functions(family, y, eta, precisions)
    return with_captured_methods(family, y[1:], eta, precisions)


def _with_captured_functions(
    family: Family, y: Shape, eta: Shape, precisions: tuple[Precision, ...]
) -> Family:
    """A family that was built from functions, with each of them captured."""

    def in_role(role: str, *shapes: Shape | None) -> Captured | None:
        if (function := getattr(family, f"_{role}")) is None:
            return None
        names = [] if role == "start" else sorted(family.params)
        names = names if role == "loglik" else accepted(bare(function), names)
        params = tuple((name, np.shape(family.params[name])) for name in names)
        label = "log-likelihood" if role == "loglik" else f"function {role}="
        return capture(function, Signature(label, shapes, params, precisions))

    # With several columns, a cdf may be written for a number or for the whole row.
    cdf = in_role("cdf", (), eta)
    if cdf and cdf.failure and len(y) > 1:
        cdf = in_role("cdf", y[1:], eta)
    return family.replace(
        _loglik=in_role("loglik", y[1:], eta),
        _mean=in_role("mean", eta),
        _sample=in_role("sample", None, eta),
        _start=in_role("start", y),
        _cdf=cdf,
    )


def guarded(family: Family) -> Family:
    """A captured likelihood, with derivatives that an infinity or NaN on the way cannot spoil."""
    base = base_of(family)
    likelihoods = {name: vars(base).get(name) for name in ("_loglik", "loglik")}
    changes = {name: f.guarded() for name, f in likelihoods.items() if isinstance(f, Captured)}
    return with_base(family, base.replace(**changes))


def _captured_link(link: Link, precisions: tuple[Precision, ...]) -> CapturedLink:
    signature = Signature("link", ((),), (), precisions)
    parts = {name: capture(part, signature) for name, part in vars(link).items() if callable(part)}
    return CapturedLink(**(vars(link) | parts))
