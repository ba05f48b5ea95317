"""mgcv's spellings of a smooth, as ours. Where there is none, the error names the nearest."""

from typing import Any, NamedTuple

import numpy as np

from jaxgam.errors import check_choice
from jaxgam.formula import roles
from jaxgam.formula.expressions import written
from jaxgam.formula.facts import Facts

_SPLINE = "s(x), a cubic spline"
_BASES = ("cr", "cc", "re", "fs", "cs", "tp", "ts")
_NEAREST_BASES = {
    **dict.fromkeys(("ps", "bs"), _SPLINE),
    **dict.fromkeys(("gp", "ds", "so", "sos"), f"{_SPLINE}, or the thin-plate s(x, z)"),
    "cp": "s(x, period=), a cyclic cubic spline",
    "ad": "supsmu(x), or a spline of a transformed x",
    "sz": "s(x) + s(x, by=group), or s(x) + fs(x, group)",
    "mrf": "re(region), beside a surface s(x, z) of the regions' centres",
}
_NEAREST_OPTIONS = {
    "sp": "lam=, which is on another scale; to carry smoothness across, give its edf as df=",
    "m": 'the penalty on second derivatives, m=2; with bs="cs" the line is shrunk too, as by m=1',
    "id": "fs(x, group), whose levels share their smoothness",
    "pc": "fit.contrast(new, reference), which measures from any point",
    "d": "te() of single variables, or the thin-plate s(x, z)",
    "xt": "the basis's own default",
    "np": "te() as it is",
}
_T2 = (
    "t2() is not offered. The nearest is te(x, z), or fs(x, z, group) for a surface in each level."
)
FIXED_KNOTS = 10  # mgcv's default k, which decides an unpenalized spline


class Spelling(NamedTuple):
    """A call to a smooth."""

    function: str
    variables: list[str]  # their sources
    options: dict[str, Any]
    by: str | None
    shrunk: bool = False  # its lines are penalized too
    notes: tuple[str, ...] = ()  # of how it differs from mgcv's; each follows the term's label


def translated(call: Spelling, facts: Facts) -> Spelling:
    """A call to s, te, ti or t2, with only our own options."""
    if call.function == "t2":
        raise ValueError(_T2)
    options = dict(call.options)
    given, inner = options.pop("bs", None), options.pop("xt", {"bs": "cr"})
    bases = [given] * len(call.variables) if np.ndim(given) == 0 else list(given)
    if given is not None:
        _check_bases(bases, call)
    if given != "fs" and "xt" in call.options:
        raise _not_offered("xt=", _NEAREST_OPTIONS["xt"])
    if np.all(np.equal(options.get("m", 0), 2)):
        del options["m"]
    for name in options.keys() & _NEAREST_OPTIONS.keys():
        raise _not_offered(f"{name}=", _NEAREST_OPTIONS[name])
    if np.all(np.equal(np.asarray(options.get("k"), object), -1)):
        del options["k"]
    call = call._replace(options=_fixed(options, call))
    if given == "re":
        return _random(call, facts)
    if given == "fs":
        return _by_level(call, inner, facts)
    return _on_bases(call, bases, facts)


def _not_offered(what: str, nearest: str) -> ValueError:
    return ValueError(f"mgcv's {what} is not offered. The nearest is {nearest}.")


def _check_bases(bases: list[Any], call: Spelling) -> None:
    if len(bases) != len(call.variables):
        raise ValueError(f"bs needs one entry, or one for each of {len(call.variables)} variables.")
    for basis in bases:
        if isinstance(basis, str) and basis in _NEAREST_BASES:
            raise _not_offered(f'bs="{basis}"', _NEAREST_BASES[basis])
        check_choice(basis, _BASES, "basis")
        if basis in ("re", "fs") and (call.function != "s" or np.ndim(call.options["bs"])):
            raise _not_offered(f'margin bs="{basis}"', "fs(x, group), or fs(x, z, group)")
        if call.function == "s" and len(bases) > 1 and basis in ("cr", "cc", "cs"):
            raise ValueError(f'bs="{basis}" is for one variable. For several, use te(x, z, bs=).')


def _fixed(options: dict[str, Any], call: Spelling) -> dict[str, Any]:
    """``fx=TRUE`` is no penalty, on as many coefficients as mgcv would take."""
    fixed = options.pop("fx", False)
    if not np.any(fixed):
        return options
    if not np.all(fixed) or options.keys() & {"lam", "df"}:
        raise ValueError("fx=TRUE takes away the whole penalty. For part of it, give lam= alone.")
    count = len(call.variables)
    default = FIXED_KNOTS * 3 ** (count - 1) if call.function == "s" else 5
    return {"k": default} | options | {"lam": 0}


def _random(call: Spelling, facts: Facts) -> Spelling:
    """The factors make the levels, and a number multiplies their effects."""
    groups = roles.factors_of_random_effect(call.variables, facts)
    slopes = [source for source in call.variables if source not in groups]
    numbers = slopes + [call.by] * bool(call.by)
    if not groups or len(numbers) > 1:
        raise ValueError(
            'bs="re" takes factors, and at most one number, and the data do not say which is '
            "which. Write re(a:b) for each combination of two codes, or re(group, by=x) for slopes."
        )
    notes = tuple(
        f"is a random slope on the number {written(source)}. If that is a grouping, write "
        f"re({':'.join(map(written, call.variables))})."
        for source in slopes
        if not (facts.is_fractional(source) or facts.is_used_as_number(source))
    )
    options = {name: value for name, value in call.options.items() if name != "k"}
    by = numbers[0] if numbers else None
    return Spelling("re", [" @ ".join(groups)], options, by, notes=notes)


def _by_level(call: Spelling, inner: Any, facts: Facts) -> Spelling:
    """The factor may be in any place."""
    basis = inner.get("bs", "cr") if isinstance(inner, dict) else inner
    check_choice(basis, ("cr", "cc", "tp"), "basis in xt")
    group = roles.factor_of_curves(call.variables, facts)
    numbers = [source for source in call.variables if source != group]
    bases = [basis if basis == "cc" else "cr"] * len(numbers)
    curve = _on_bases(call._replace(function="fs", variables=numbers), bases, facts)
    note = "is on cubic splines, so it is near mgcv's factor smooth, but not the same."
    return curve._replace(variables=[*numbers, group], notes=(*curve.notes, note))


def _on_bases(call: Spelling, bases: list[Any], facts: Facts) -> Spelling:
    options, notes, single = dict(call.options), [], len(bases) == 1
    if "cc" in bases:
        cyclic = np.array([basis == "cc" for basis in bases])
        if "period" not in options:
            each = zip(call.variables, cyclic, strict=True)
            periods = [facts.extent(one) if turns else None for one, turns in each]
            options["period"] = periods[0] if single else periods
            shown = " and ".join(f"{one:g}" for one in periods if one is not None)
            notes.append(
                f"repeats every {shown}, the range of the data. For another, give period=."
            )
        if np.asarray(options.get("k")).dtype.kind in "iuf":  # mgcv counts that knot twice
            counts = np.maximum(
                np.subtract(options["k"], cyclic), np.minimum(options["k"], 3)
            ).tolist()
            options["k"] = counts[0] if single else counts
    if {"tp", "ts"} & set(bases):
        if call.function == "s" and not single:
            options["isotropic"] = True
            notes.append(
                "is a thin-plate spline on other knots than mgcv's, so it is only near it."
            )
        else:
            notes.append("is on cubic splines, which are near mgcv's thin-plate basis.")
    shrunk = bool({"cs", "ts"} & set(bases)) and "lam" not in options
    if shrunk:
        notes.append("has a second penalty on its line, which is near mgcv's shrinkage basis.")
    return call._replace(options=options, shrunk=shrunk, notes=tuple(notes))
