"""Dates as days from 1970, and time zones as text that a saved file can hold."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from jaxgam.errors import warn

NAIVE = ""  # the zone of times that have none
UNNAMED = "unnamed"  # of times in several zones, or in one that has no name in the tz database
MIDNIGHT = "T00:00:00.000"  # left out of the names of dates if they all have it

DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "us")
_MICROSECONDS = 86_400_000_000  # in a day
_MOST_DAYS = 1e8  # beyond this, microseconds overflow
_RULED_DAYS = 100_000  # pandas knows the zones' rules for about this long on each side of 1970
_NEAR = 2 * DAY  # longer than any offset, and shorter than the time between two changes of one


def as_days(times: np.ndarray) -> np.ndarray:
    """NumPy's dates as days from 1970."""
    return (times.astype("datetime64[us]") - _EPOCH) / DAY


def as_dates(days: np.ndarray) -> np.ndarray:
    """The inverse of `as_days`, to the millisecond."""
    if np.any(np.abs(days) > _MOST_DAYS):
        return days
    dates = np.round(days * 86_400_000).astype("datetime64[ms]")
    return dates.astype("datetime64[D]") if np.all(days % 1 == 0) else dates


def zone_name(zone: tzinfo | None) -> str:
    """A name such as ``America/New_York``, or a fixed offset such as ``+19800s``."""
    if zone is None:
        return NAIVE
    if (offset := zone.utcoffset(None)) is not None:
        return f"{offset.total_seconds():+.0f}s"
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo; pytz
    if name is None:  # dateutil knows only the file that it read
        path = Path(getattr(zone, "_filename", ""))
        path = path.resolve() if path.name == "localtime" else path
        name = re.sub(r".*zoneinfo[^/]*/", "", path.as_posix())
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return UNNAMED


def zone_of(times: np.ndarray, name: str) -> str:
    """The zone of dates held as objects, none of them missing."""
    by_identity = {id(zone): zone for zone in (getattr(time, "tzinfo", None) for time in times)}
    zones = set(map(zone_name, by_identity.values()))
    if NAIVE in zones and zones - {NAIVE, zone_name(UTC)}:
        example = next(time for time in times if getattr(time, "tzinfo", None) is None)
        raise ValueError(
            f"{name!r} mixes times that have a zone with some that have none, such as "
            f"{example}. Give them all a zone, or none."
        )
    if NAIVE in zones:
        return NAIVE
    return zones.pop() if len(zones) == 1 else UNNAMED


def to_wall_clock(days: np.ndarray, zone: str | None) -> np.ndarray:
    """Times in UTC as the clocks of a zone show them."""
    if zone is None or zone in (NAIVE, UNNAMED) or np.any(np.abs(days) > _MOST_DAYS):
        return days
    times = _as_times(days)
    return as_days(times + _offsets(times, zone))


def from_wall_clock(days: np.ndarray, zone: str, name: str) -> np.ndarray:
    """Times on the clocks of a zone, in UTC.

    One that the clocks skip or repeat takes the offset from before the change, as in PEP 495.
    """
    if zone == UNNAMED:
        warn(
            f"{name!r} has no time zone now, as in {_first(days, np.isfinite(days))}, and was "
            "fitted on times in several zones or in one without a name. It is read as UTC. Give "
            "it a zone, with .dt.tz_localize."
        )
        return days
    clock = _as_times(days)
    before, after = _offsets(clock - _NEAR, zone), _offsets(clock + _NEAR, zone)
    occurs_before = _offsets(clock - before, zone) == before
    occurs_after = _offsets(clock - after, zone) == after
    doubtful = (before != after) & (occurs_before == occurs_after) & np.isfinite(days)
    if doubtful.any():
        warn(
            f"{name!r} has the time {_first(days, doubtful)}, which the clocks of {zone} skip or "
            "repeat. It is read as if they had not yet changed. To choose, give it a zone, with "
            ".dt.tz_localize."
        )
    return as_days(clock - np.where(occurs_after & ~occurs_before, after, before))


def warn_of_new_zone(days: np.ndarray, zone: str, name: str) -> None:
    """Warn of times that have a zone, for a model fitted without one, unless they are as UTC."""
    moved = np.isfinite(days)
    if zone != UNNAMED:
        moved &= _offsets(_as_times(days), zone) != 0 * DAY
    if moved.any():
        warn(
            f"{name!r} was fitted on times without a zone, but has one now, so it is read in UTC: "
            f"{_first(days, moved)}. If the fitted times were local, remove the zone with "
            ".dt.tz_localize(None); if they were UTC, use .dt.tz_convert('UTC')."
        )


def _first(days: np.ndarray, chosen: np.ndarray) -> str:
    row = int(np.argmax(chosen))
    return f"{pd.Timestamp(_as_times(days[row : row + 1])[0])} in row {row}"


def _as_times(days: np.ndarray) -> np.ndarray:
    return np.round(days * _MICROSECONDS).astype("datetime64[us]")


def _offsets(times: np.ndarray, zone: str) -> np.ndarray:
    """How far a zone's clocks are ahead, at times in UTC."""
    fixed = re.fullmatch(r"([-+]\d+)s", zone)
    rules = timezone(timedelta(seconds=int(fixed[1]))) if fixed else ZoneInfo(zone)
    ruled = np.clip(times.ravel(), _EPOCH - _RULED_DAYS * DAY, _EPOCH + _RULED_DAYS * DAY)
    clock = pd.DatetimeIndex(ruled).tz_localize("UTC").tz_convert(rules).tz_localize(None)
    return (clock.to_numpy() - ruled).reshape(times.shape)
