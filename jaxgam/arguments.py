"""The types of what users pass."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from narwhals.stable.v2.typing import IntoFrame
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TableLike: TypeAlias = IntoFrame | Mapping[str, Any]  # pandas, polars, Arrow, or a dict of arrays
ColumnLike: TypeAlias = str | ArrayLike  # a column's name, or a value for each row
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
RowsLike: TypeAlias = slice | np.ndarray  # a mask, or positions
