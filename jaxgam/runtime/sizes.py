"""How arrays are padded and work is cut up, so that programs are shared and fit in memory."""

import jax
import numpy as np

from jaxgam.runtime.devices import on_cpu

DENSE_ROWS, DENSE_CELLS = 8192, 5_000_000  # within either, the direct solver holds X whole
BATCH_DENSE_CELLS = 20_000_000  # a batch multiplies X by many vectors, which a matrix does fastest
PAIRED_CELLS = 2**18  # within this, the products of all pairs of columns stay in cache
TABLED_ROWS = 1024  # the most distinct rows for which parametric terms are held as a table
BINNED_ROWS = 50_000  # from here on, cross products between terms come from bins
ROW_CHUNK = 8192  # rows that a CPU's cache holds
LONG_FIT = 250_000  # rows, from which faster code repays a slower compile for any model
LONG_RUN = 3_000_000  # members × rows, from which faster code repays a slower compile

# The most members to a chunk, and the most numbers in it. On a CPU it should stay in cache, and
# a vmapped loop runs until its slowest member ends.
CPU_CHUNK, ACCELERATOR_CHUNK = (32, 2**22), (4096, 2**27)


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def _power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()


def padded_rows(rows: int) -> int:
    """One of a few sizes, so that nearby numbers of rows compile once."""
    if rows <= 2048:
        return max(512, round_up(rows, max(_power_of_two(rows) // 4, 1)))
    if rows <= 4 * ROW_CHUNK:
        return round_up(rows, _power_of_two(rows) // 8)
    return round_up(rows, max(_power_of_two(rows) // 16, ROW_CHUNK))


def padded_columns(columns: int) -> int:
    """The same for the columns of a dense design."""
    return round_up(columns, 16 if columns > 16 else 4)


def padded_cells(cells: int) -> int:
    """The same for the distinct rows of a table."""
    return max(_power_of_two(cells), 8) if cells <= 512 else padded_rows(cells)


def padded_lams(lams: int) -> int:
    """The same for the smoothing parameters."""
    return round_up(lams, 4) if lams > 1 else 1


def pad_rows(values: np.ndarray, rows: int, zero: bool = False) -> np.ndarray:
    """More rows: copies of the first, which are valid for any likelihood, or zeros."""
    padded = np.empty((rows, *values.shape[1:]), values.dtype)
    padded[: len(values)], padded[len(values) :] = values, 0 if zero else values[0]
    return padded


def fits_dense(rows: int, columns: int) -> bool:
    """Whether one fit is faster with X as a matrix than as cells and positions."""
    return rows <= DENSE_ROWS or rows * columns <= DENSE_CELLS


def most_distinct_rows(rows: int, columns: int) -> int:
    """Up to how many distinct rows one fit is faster with those alone in its matrix."""
    return min(rows // 2, DENSE_CELLS // columns) if rows > DENSE_ROWS else 0


def fits_paired(rows: int, columns: int) -> bool:
    """Whether a batch is faster with the product of each pair of columns made in advance."""
    return max(rows, 1024) * columns**2 <= PAIRED_CELLS


def row_chunk(rows: int) -> int:
    """How many rows a smoother takes at a time; 0 for all of them."""
    return ROW_CHUNK if rows % ROW_CHUNK == 0 and on_cpu() else 0


def member_chunk(cells: int) -> int:
    """Members to a chunk, if each needs so many numbers: a power of 2 for each device."""
    most_members, most_cells = CPU_CHUNK if on_cpu() else ACCELERATOR_CHUNK
    return jax.device_count() << int(np.log2(np.clip(most_cells // cells, 1, most_members)))
