"""The ``family`` record: which likelihood it is, and its settings. It is rebuilt by its class."""

from collections.abc import Callable
from typing import Any

from jaxgam.families.base import Family
from jaxgam.families.exponential import Linked
from jaxgam.families.functions import Captured, UserFunction, bare
from jaxgam.families.links import LINKS, Link
from jaxgam.families.names import BY_NAME
from jaxgam.families.quantile import Quantile
from jaxgam.families.resistant import Robust
from jaxgam.families.serial import Autoregressive
from jaxgam.storage.schema import unsavable

TYPES: dict[str, Any] = {
    "own": Family,
    "robust": Robust,
    "quantile": Quantile,
    "ar1": Autoregressive,
    **BY_NAME,
}
ROLES = ("loglik", "mean", "sample", "start", "cdf")  # of the functions in a user's own family
# The attribute for each field that is set after construction, where a family has it.
SETTINGS = {
    "params": "params",
    "constants": "constants",
    "levels": "levels",
    "predictors": "predictors",
    "binary": "binary",
    "seeks_start": "seeks_start",
    "ties": "ties",
    "most_cases": "most",
    "series": "keys",
    "signed": "signed",
}


def to_fields(family: Family) -> dict[str, Any]:
    names = [name for name, holder in TYPES.items() if type(family) is holder]
    if not names:
        raise unsavable(family)
    fields: dict[str, Any] = {"type": names[0]}
    if isinstance(family, Robust):
        return fields | {"base": family.base, "rho": bare(family.rho), "k": family.constants["k"]}
    if isinstance(family, Linked):
        fields |= {"link": _bare_link(family.link), "information": family.information}
    if type(family) is Family:
        fields |= {role: bare(getattr(family, f"_{role}")) for role in ROLES}
        fields |= {"name": family.name, "information": family.information}
    own = vars(family)
    return fields | {
        name: own[attribute] for name, attribute in SETTINGS.items() if attribute in own
    }


def from_fields(fields: dict[str, Any]) -> Family:
    holder = TYPES[fields["type"]]
    if holder is Robust:
        k = None if callable(fields["rho"]) else float(fields["k"])
        return Robust(fields["base"], k, fields["rho"])
    if holder is Family:
        functions = {role: fields[role] for role in ROLES if fields.get(role) is not None}
        family = Family(**functions, information=fields["information"], name=fields["name"])
        family.seeks_start = False  # unless the file says so
    elif issubclass(holder, Linked) and holder is not Autoregressive:
        family = holder(link=fields["link"], information=fields["information"])
    else:
        family = holder()
    settings = {attribute: fields[name] for name, attribute in SETTINGS.items() if name in fields}
    return family.replace(**settings)


def functions_of(family: Family) -> dict[str, Callable[..., Any]]:
    """The user's functions in a family, by their roles."""
    functions = {
        name.lstrip("_"): value.function
        for name, value in vars(family).items()
        if isinstance(value, UserFunction | Captured)
    }
    if isinstance(link := getattr(family, "link", None), Link) and link not in LINKS.values():
        parts = vars(_bare_link(link)).items()
        functions |= {f"link.{name}": part for name, part in parts if callable(part)}
    return functions | (functions_of(family.base) if isinstance(family, Robust) else {})


def _bare_link(link: Link) -> Link:
    return Link(**{name: bare(part) for name, part in vars(link).items()})
