"""How arrays are padded and work is cut up, so that programs are shared and fit in memory."""

import numpy as np

from jaxgam.runtime.devices import cpu_plan, row_shares

DENSE_ROWS, DENSE_CELLS = 8192, 5_000_000  # within either, the direct solver holds X whole
BATCH_DENSE_CELLS = 20_000_000  # a batch multiplies X by many vectors, which a matrix does fastest
PAIRED_CELLS = 2**18  # within this, the products of all pairs of columns stay in cache
TABLED_ROWS = 1024  # the most distinct rows for which parametric terms are held as a table
BINNED_ROWS = 50_000  # from here on, cross products between terms come from bins
ROW_CHUNK = 8192  # rows that a CPU's cache holds
LONG_FIT = 250_000  # rows, from which faster code repays a slower compile for any model
LONG_RUN = 1_000_000  # members × rows, from which faster code repays a slower compile
MOST_PARTS = 8  # each of them a long run
FEWEST_TOGETHER = 8  # like members; fewer take less time one by one than a program to compile
FEWEST_GROUP_ROWS = 128
STACKED_CELLS = 2**24  # numbers in the designs of the groups that are laid out at one time
SMALL_MEMBER = 4096  # rows, up to which a member is too little work to share between cores

# The most members to a chunk on each device, and the most numbers in a CPU's, to stay in cache.
CPU_CHUNK, CPU_CHUNK_CELLS, ACCELERATOR_CHUNK = 64, 2**22, 4096


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def power_of_two(size: int) -> int:
    """The least that is at least ``size``."""
    return 1 << (size - 1).bit_length()


def power_of_two_within(size: float, most: int) -> int:
    """The greatest that is at most both; or else 1."""
    return 1 << int(np.log2(np.clip(size, 1, most)))


def padded_rows(rows: int) -> int:
    """One of a few sizes, so that nearby numbers of rows compile once."""
    if rows <= 2048:
        return max(512, round_up(rows, max(power_of_two(rows) // 4, 1)))
    if rows <= 4 * ROW_CHUNK:
        return round_up(rows, power_of_two(rows) // 8)
    return round_up(rows, max(power_of_two(rows) // 16, ROW_CHUNK))


def split_rows(rows: int) -> int:
    """`padded_rows` for one fit, of which each device gets an equal share."""
    return round_up(padded_rows(rows), row_shares(rows))


def shared_rows(rows: list[int]) -> list[int]:
    """The same for the groups of a batch. A smaller size must save more work than it compiles."""
    padded = np.array([max(power_of_two(each), FEWEST_GROUP_ROWS) for each in rows])
    larger = padded.max(initial=0)
    for size in np.unique(padded)[-2::-1]:
        repays = np.sum(padded <= size) * (larger - size) >= LONG_RUN / 2
        larger = size if repays else larger
        padded[padded == size] = larger
    return padded.tolist()


def parts_of_run(members: int, rows: int) -> int:
    """Into how many a batch is cut, for the host to work on one while the next is fitted."""
    fewest = max(-(-LONG_RUN // rows), CPU_CHUNK)
    return int(np.clip(members // fewest, 1, MOST_PARTS))


def fewest_together(backfitted: bool) -> int:
    """Programs for backfitted members take longer to compile."""
    return FEWEST_TOGETHER * (4 if backfitted else 1)


def padded_columns(columns: int) -> int:
    """The same for the columns of a dense design."""
    return round_up(columns, 16 if columns > 16 else 4)


def padded_cells(cells: int) -> int:
    """The same for the distinct rows of a table."""
    return max(power_of_two(cells), 8) if cells <= 512 else padded_rows(cells)


def padded_levels(levels: int) -> int:
    """The same for the levels of an eliminated term."""
    return round_up(levels, max(power_of_two(levels) // (4 if levels <= 1024 else 16), 1))


def padded_lams(lams: int) -> int:
    """The same for the smoothing parameters."""
    return round_up(lams, 4) if lams > 1 else 1


def pad_rows(values: np.ndarray, rows: int, zero: bool = False, copy: bool = True) -> np.ndarray:
    """More rows: copies of the first, which are valid for any likelihood, or zeros."""
    if len(values) == rows and not copy:
        return values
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


def fits_twice(rows: int) -> bool:
    """Whether a batch is faster with its matrix held both ways round."""
    return rows <= SMALL_MEMBER and cpu_plan()


def row_chunk(rows: int) -> int:
    """How many rows a smoother takes at a time; 0 for all of them."""
    return ROW_CHUNK if rows % ROW_CHUNK == 0 and cpu_plan() else 0


def cached_members(cells: int) -> int:
    """Members to a CPU's chunk, if each needs so many numbers."""
    return power_of_two_within(CPU_CHUNK_CELLS // cells, CPU_CHUNK)
