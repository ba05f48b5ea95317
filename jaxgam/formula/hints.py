"""What to write here in place of the spellings of R, lme4, nlme, brms and survival."""

import re
from collections.abc import Iterable

from jaxgam.errors import misspelt
from jaxgam.formula.names import unescape, without_quoted

_OWN_COLUMN = "Work it out first, as a column of the data."
_SERIAL = "For serial errors, the term is ar1(time), or ar1(time, by=group) for several series."
_TO_FUNCTIONS = {
    "For a random intercept, write re(group).": "random frailty ranef",
    "Write re(group), or resample the groups with fit.bootstrap(n, seed=0, cluster=).": "cluster",
    "Write re(group) + re(group, by=x), which are independent.": "us diag pdDiag pdSymm",
    _SERIAL: "ar arma AR1 corAR1 corCAR1 corARMA corExp ou",
    "For a penalized spline, write s(x).": "pspline pb ps cs cr tp gp smooth.spline spline",
    "For a natural cubic spline, write ns(x, df=) or s(x).": "rcs",
    "For a cyclic spline, write s(x, period=).": "cc pbc",
    "For a polynomial, write poly(x, degree).": "pol",
    "Write lo(x).": "loess lowess",
    "For a monotone curve, write s(x, shape='increasing').": "mo pbm",
    "Write the response as cbind(successes, trials - successes).": "trials",
    "Pass weights= to gam. Those of a Gaussian response are 1 / se**2.": "weights se",
    "Write Surv(time, event) with family='cox', or a censored likelihood in jg.Family.": "cens",
    "Make the intervals a column of the data, with pd.cut.": "cut cut2 findInterval ntile",
    "For combinations of levels, write interaction(a, b).": "paste paste0",
    "Make it a column of the data, with .shift or .diff in each series.": "lag lead diff",
    "Make it a column of the data, with .isna. Or pass missing='drop'.": "is.na na.omit",
    "Convert the column first, with pd.to_datetime.": "as.Date as.POSIXct",
    "Write I(x != 0).": "as.logical",
    "Write as.numeric(x).": "float",
    "Write as.integer(x).": "int",
    "Write C(x).": "str droplevels",
    "Write ceil(x).": "ceiling",
    "Write expit(x).": "plogis inv_logit invlogit",
    "Write logit(x).": "qlogis",
    "Write log(x).": "ln",
    "Write sd(x)**2.": "var",
    "Effects that change with time are not offered. For a factor, use strata(g).": "tt",
    _OWN_COLUMN: "sum mode cumsum rank quantile ave length nrow seq rep pnorm qnorm",
}
_FUNCTIONS = {name: remedy for remedy, names in _TO_FUNCTIONS.items() for name in names.split()}
TAKE_BARS = ("corAR1", "corCAR1", "corARMA", "corExp", "ou", "us", "diag")  # as in f(x | group)
_SYNTAX = {
    r"%in%": "For %in%, write I((g == 'a') | (g == 'b')); for nested groupings, re(a/b).",
    r"%%": "Write % for R's %%.",
    r"%/%": "Write // for R's %/%.",
    r"&&|\|\|": "Write & and |, with each comparison in brackets: I((x > 0) & (z > 0)).",
    r"!(?!=)": "Write ~ for R's !, inside I(...).",
    r"\w\$\w": "Name the column alone, without its table and $.",
    r"\w::\w": "Name the function alone, without its package and ::.",
    r"\bna\.rm\s*=": "Leave out na.rm=: a summary such as mean(x) skips missing values.",
    r"\w\.\w+\s*=(?!=)": "No option here has a dot in its name. Leave that one out.",
    r"\d+L\b": "Write whole numbers without R's L.",
}
_OPTIONS = {
    "by": ("gr", "group", "groups", "id", "subject", "cluster"),
    "rho": ("value", "phi", "cor"),
    "k": ("n_splines", "nknots", "nk"),
    "lam": ("lambda_", "sp", "spar", "alpha"),
}


def for_function(name: str, known: Iterable[str]) -> str:
    """What to write in place of a function that a formula does not have."""
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    if close := misspelt(name, known):
        return f"Did you mean {close!r}?"
    return f"{_OWN_COLUMN} Or define a Python function of that name, which gam will find."


def for_option(name: str, known: list[str]) -> str:
    """What to write in place of an option that a term does not have."""
    renamed = next((ours for ours in known if name in _OPTIONS.get(ours, ())), None)
    close = renamed or misspelt(name, known)
    return f"Did you mean {close!r}? " * bool(close) + f"Its options are {', '.join(known)}."


def for_syntax(source: str) -> str:
    """A remedy if text that cannot be parsed has a piece of R's syntax; otherwise nothing."""
    bare = without_quoted(source)
    return next((remedy for piece, remedy in _SYNTAX.items() if re.search(piece, bare)), "")


def for_bar(function: str, left: str, group: str) -> str:
    """The terms that say what ``left | group`` says in lme4, nlme, glmmTMB or brms.

    ``function`` is the call that the bar is in, or empty.
    """
    parts = [part.strip() for part in re.split(r"\+|(?=-\s*1\b)", left.rpartition("~")[2])]
    parts = [re.sub(r"^-\s*1$", "0", part) for part in parts if part]
    variables = [part for part in parts if part not in ("0", "1")]
    levels = [level.strip().replace(" @ ", ":").replace("@", ":") for level in group.split("/")]
    groups = [":".join(levels[: depth + 1]) for depth in range(len(levels))]
    x = variables[0] if variables else "time"
    if _FUNCTIONS.get(function) == _SERIAL or function == "ar1":
        return unescape(f"Write ar1({x}, by={groups[-1]}).")
    if function == "strata":
        return unescape(f"Write strata({', '.join([*variables, *levels])}).")
    if function == "fs" or (function in ("s", "te", "ti") and variables):
        return unescape(f"Write fs({x}, {groups[-1]}), or s({x}, by=C({groups[-1]})).")
    effects = [""] * ("0" not in parts) + [f", by={variable}" for variable in variables]
    terms = " + ".join(f"re({name}{effect})" for name in groups for effect in effects or [""])
    caution = " These effects are independent, so centre a slope's variable." * (len(effects) > 1)
    return unescape(f"Write {terms}.{caution}")
