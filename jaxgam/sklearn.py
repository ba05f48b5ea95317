"""scikit-learn estimators. They need that package: install jaxgam's ``sklearn`` extra."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxgam.errors import warn
from jaxgam.families.names import FamilyLike
from jaxgam.formula.bad_cells import name_bad_cell
from jaxgam.formula.default_options import with_default_options
from jaxgam.formula.frames import Column, Frame, as_factor, combinations, read_column
from jaxgam.formula.names import backticked, without_quoted
from jaxgam.formula.parse import has_dot, sides
from jaxgam.gam import gam

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxgam.sklearn needs scikit-learn 1.6 or later. Install it.") from error

__all__ = ["GAMClassifier", "GAMRegressor"]

_RESPONSE = "(response)"
_REPEATS = 100_000  # whole-number weights repeat their rows, if that adds at most so many


@contextmanager
def _naming_bad_cells(values: Any, name: str) -> Iterator[None]:
    """scikit-learn's error for text among numbers does not say where it is."""
    try:
        yield
    except ValueError as error:
        if "could not convert" in str(error):
            name_bad_cell(values, name)
        raise


class _GAM(BaseEstimator):
    formula: str | None
    df: float | None
    lam: float | None
    k: int | None
    method: str
    select: bool

    def _columns(self, X: Any, reset: bool) -> dict[str, Column]:
        """The features by name, or as ``x0``, ``x1``, ... where they have none."""
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = Frame(X)
            columns = [frame[name] for name in frame.names]
        else:
            with _naming_bad_cells(X, "X"):
                X = validate_data(self, X, reset=reset, dtype=float)
            columns = [Column(values) for values in X.T]
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(len(columns))])
        return dict(zip(names, columns, strict=True))

    def _target(self, X: Any, y: Any, dtype: DTypeLike | None) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        with _naming_bad_cells(y, "y") if dtype else nullcontext():
            y = check_array(y, ensure_2d=False, dtype=dtype, input_name="y")
        y = column_or_1d(y, warn=True)
        check_consistent_length(X, y)
        return y

    def _terms(self, data: dict[str, Column]) -> tuple[str, dict[str, Any]]:
        """The formula's right side with the estimator's options in it, and the values of those."""
        given = {"df": self.df, "lam": self.lam, "k": self.k}
        names = {name: f"_{name}" for name, value in given.items() if value is not None}
        context = {variable: given[name] for name, variable in names.items()}
        if not self.formula:
            options = "".join(f", {name}={variable}" for name, variable in names.items())
            terms = (
                backticked(name)
                if column.categorical or column.kind == "flag"
                else f"s({backticked(name)}{options})"
                for name, column in data.items()
            )
            return " + ".join(terms), context
        written = sides(self.formula)[1]
        formula, applied = with_default_options(written, data, names)
        for name in names:
            if name not in applied and names[name] not in written:
                warn(
                    f"{name}={given[name]!r} changes nothing: each term of {self.formula!r} has "
                    f"its own, or takes no {name}. Leave it out here, or in the formula."
                )
        return formula, context

    def _check_left_side(self, data: dict[str, Column], y: np.ndarray) -> None:
        """Warn if the formula's left side is more than a name for y."""
        left, right = sides(self.formula or "")
        if not (left := (left or "").strip()):
            return
        is_name = left in data or not re.search(r"[(*/+|^]", without_quoted(left))
        name = left.strip("`") if is_name else None
        if name in data and has_dot(right):
            warn(
                f"X has a column {name!r}, so '.' makes it a feature of its own model. Drop it "
                "from X: the response is the y that is passed to fit."
            )
        elif name is None or (name in data and not _same_values(data[name], y)):
            warn(
                f"The formula's left side, {left}, is ignored: the response is the y passed to "
                "fit. Leave it out, and transform y yourself or in TransformedTargetRegressor."
            )

    def _fit(
        self, data: dict[str, Column], y: np.ndarray, weights: np.ndarray, family: FamilyLike
    ) -> Self:
        if _RESPONSE in data:
            raise ValueError(f"A feature is named {_RESPONSE}, which stands for y. Rename it.")
        formula, context = self._terms(data)
        features = len(data)
        data, rows = {**data, _RESPONSE: Column(y)}, np.arange(len(y))
        if not np.any(weights % 1) and weights.max() > 1 and np.sum(weights - 1) <= _REPEATS:
            rows, weights = np.repeat(rows, weights.astype(int)), np.ones(len(y))
        # Lines alone would fit so few rows exactly, unless they too are penalized. Even then
        # rounding can decide between fits, so the rows are put in one order.
        if few := np.count_nonzero(weights[rows]) <= features + 1:
            rows = rows[np.lexsort([one.values[rows] for one in data.values()])]
        self.gam_ = gam(
            f"`{_RESPONSE}` ~ {formula}",
            {name: one.take(rows) for name, one in data.items()},
            family=family,
            weights=weights[rows],
            method=self.method,
            select=bool(self.select or few),
            context=context,
        )
        return self

    def _predict(self, X: Any, type: str = "response") -> np.ndarray:
        check_is_fitted(self, "gam_")
        values = self.gam_.predict(self._columns(X, False), type)
        if np.isnan(values).any():
            raise ValueError("X contains NaN or infinity. Impute those values first.")
        return values


def _same_values(column: Column, y: np.ndarray) -> bool:
    """Whether a feature is y, or its classes under other names."""
    target = read_column(y, "y")
    if column.categorical or target.categorical:
        return len(combinations([column, target]).levels) == len(as_factor(target).levels)
    return np.allclose(column.values, target.values)


def _weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, int | float):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    with _naming_bad_cells(sample_weight, name := "sample_weight"):
        weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name=name)
    if weights.shape != (rows,) or weights.min() < 0:
        raise ValueError(f"sample_weight must be {rows} numbers that are not negative.")
    if not weights.any():
        raise ValueError("Every sample weight is zero.")
    return weights


class GAMRegressor(RegressorMixin, _GAM):
    """A smooth of every numeric feature, with the others as factors.

    Args:
        formula: the terms instead, such as ``"s(age) + te(x, z) + group"``. The columns of
            an array are ``x0``, ``x1``, ...
        family: as in `jaxgam.gam`.
        df, lam, k: options for each smooth that the formula does not give its own. With
            neither df nor lam, ``method`` chooses the smoothness.
        method, select: as in `jaxgam.gam`.

    After `fit`, ``gam_`` is the `jaxgam.Fit`. A whole-number sample weight counts as that
    many rows.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: FamilyLike = "gaussian",
        df: float | None = None,
        lam: float | None = None,
        k: int | None = None,
        method: str = "reml",
        select: bool = False,
    ) -> None:
        self.formula, self.family, self.df, self.lam, self.k = formula, family, df, lam, k
        self.method, self.select = method, select

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model."""
        data, y = self._columns(X, True), self._target(X, y, float)
        self._check_left_side(data, y)
        return self._fit(data, y, _weights(sample_weight, len(y)), self.family)

    def predict(self, X: Any) -> np.ndarray:
        """The mean response."""
        return self._predict(X)


class GAMClassifier(ClassifierMixin, _GAM):
    """A binomial model for two classes, and a multinomial one for more.

    The arguments and ``gam_`` are as in `GAMRegressor`.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        df: float | None = None,
        lam: float | None = None,
        k: int | None = None,
        method: str = "reml",
        select: bool = False,
    ) -> None:
        self.formula, self.df, self.lam, self.k = formula, df, lam, k
        self.method, self.select = method, select

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model."""
        data, y = self._columns(X, True), self._target(X, y, None)
        check_classification_targets(y)
        self._check_left_side(data, y)
        weights = _weights(sample_weight, len(y))
        self.classes_, codes = np.unique(y, return_inverse=True)
        self._weighted = np.unique(codes[weights > 0])  # the classes that can be predicted
        if len(self._weighted) < 2:
            raise ValueError("y has only one class with positive weight, and two are needed.")
        family = "binomial" if len(self._weighted) == 2 else "multinomial"
        return self._fit(data, 1.0 * np.searchsorted(self._weighted, codes), weights, family)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each of ``classes_``."""
        fitted = self._predict(X)
        chances = np.zeros((len(fitted), len(self.classes_)))
        chances[:, self._weighted] = fitted if fitted.ndim == 2 else np.c_[1 - fitted, fitted]
        return chances

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        likeliest = np.argmax(self.predict_proba(X), axis=1)
        return self.classes_[likeliest]
