"""From formulas to the calls that make up each predictor."""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, NamedTuple

from jaxgam.formula import groupings, roles
from jaxgam.formula.calls import inferring_basis, plain_call, read_call
from jaxgam.formula.expressions import called, look_up, tree
from jaxgam.formula.facts import Facts
from jaxgam.formula.frames import Frame
from jaxgam.formula.local_smooths import smoother
from jaxgam.formula.parse import Parsed, parse_all
from jaxgam.formula.terms import RANDOM, Call

# Alone, each is R's scatterplot smoother. In an additive model, R's gam merges ties.
_ALONE = {"lo": {"ties": "count"}, "supsmu": {"ties": "count"}}
Defaults = Mapping[str, Mapping[str, Any]]  # options, by the name of a kind of term


class Predictor(NamedTuple):
    """One formula, with each term as the calls that it multiplies."""

    parsed: Parsed
    terms: list[list[Call]]
    errors: Call | None = None  # of ar1

    def with_strata(self, sources: tuple[str, ...]) -> "Predictor":
        """The predictor, with more variables among its strata."""
        return self._replace(parsed=self.parsed._replace(strata=(*self.parsed.strata, *sources)))


def read_formulas(
    formulas: tuple[str, ...],
    frame: Frame,
    context: Mapping[str, Any],
    with_response: bool,
    defaults: Defaults | None,
) -> list[Predictor]:
    parsed = parse_all(formulas, frame.names)
    if with_response and parsed[0].response is None:
        raise ValueError(f"The formula {formulas[0]!r} has no response. Write it as 'y ~ ...'.")
    if any(later.response for later in parsed[1:]):
        raise ValueError("Only the first formula has a response. Write the others as '~ s(x)'.")
    if defaults is None:
        defaults = _ALONE if sum(len(each.terms) for each in parsed) == 1 else {}

    facts = Facts(frame, context)
    parsed = [each._replace(strata=_strata(each.strata, facts)) for each in parsed]
    calls = _read_factors(parsed, facts)

    def with_defaults(call: Call) -> Call:
        return call._replace(options={**defaults.get(call.function or "", {}), **call.options})

    def expanded(term: tuple[str, ...]) -> list[list[Call]]:
        products = product(*(calls[source] for source in term))
        return [list(map(with_defaults, factors)) for factors in products]

    predictors = [
        _predictor(each, [factors for term in each.terms for factors in expanded(term)])
        for each in parsed
    ]
    if any(later.errors for later in predictors[1:]):
        raise ValueError("ar1() is for a Gaussian response with one formula.")
    return predictors


def _strata(sources: tuple[str, ...], facts: Facts) -> tuple[str, ...]:
    """Nested strata are those of the innermost level."""
    try:
        for source in sources:
            groupings.refuse_bar("strata", tree(source), facts)
        return tuple(groupings.nested(source, facts)[-1] for source in sources)
    except ValueError as error:
        raise ValueError(f"In strata(): {error}") from None


def _read_factors(parsed: list[Parsed], facts: Facts) -> dict[str, list[Call]]:
    """The calls for each factor of each term, by its source.

    Those that leave their variables' roles to the data are read last, to learn from the others.
    """
    sources = dict.fromkeys(source for each in parsed for term in each.terms for source in term)
    facts = facts.with_uses((source, "group") for source in parsed[0].strata)
    calls: dict[str, list[Call]] = {}

    def known_from(others: Iterable[str]) -> Facts:
        needs = (need for source in others for call in calls[source] for need in call.needs)
        return facts.with_uses(needs)

    for basis in (None, "fs", "re"):
        known = known_from(calls)
        for source in (source for source in sources if inferring_basis(source) == basis):
            is_users = _is_users_own(source, known)
            calls[source] = [plain_call(source)] if is_users else read_call(source, known)
    if facts.frame.whole is facts.frame:
        for source, (*_, call) in calls.items():
            if call.by or call.function in RANDOM:
                roles.check_roles(call, known_from(calls.keys() - {source}))
    return calls


def _is_users_own(source: str, facts: Facts) -> bool:
    """Whether a call is to a function of the user's that has the name of a later kind of term."""
    name = called(tree(source))
    own = look_up(name, facts.context) if name in ("fs", "ar1") else None
    if not callable(own) or isinstance(own, smoother):
        return False
    try:
        facts.column(source)
    except Exception:  # it is some other function of that name, which can take no such columns
        return False
    facts.frame.warn_once(
        name, f"{name}() is taken to be your own function, not jaxgam's term. Rename yours."
    )
    return True


def _predictor(parsed: Parsed, terms: list[list[Call]]) -> Predictor:
    def is_serial(term: list[Call]) -> bool:
        return any(call.function == "ar1" and not call.builder for call in term)

    serial, rest = list(filter(is_serial, terms)), [one for one in terms if not is_serial(one)]
    if len(serial) > 1 or any(len(term) > 1 for term in serial):
        raise ValueError("A formula has one ar1(time, by=, rho=), which stands alone.")
    return Predictor(parsed, rest, serial[0][0] if serial else None)
