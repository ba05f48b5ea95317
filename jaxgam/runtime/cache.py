"""Compiled programs on disk, so that a machine compiles each once. See docs/performance.md.

An entry is machine code in a pickle, so it is only read from a folder that the user alone can
write. Nothing that goes wrong here stops a fit: the program is compiled instead.
"""

import hashlib
import os
import pickle
import secrets
import stat
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

DEFAULT_MEGABYTES = 500
SUFFIX, DRAFT_SUFFIX = ".jaxgam-program", ".jaxgam-draft"
_CHECKSUM = hashlib.sha256().digest_size
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def _limit() -> float:
    """The most bytes to keep. A limit of 0 turns the cache off."""
    given = os.environ.get("JAXGAM_CACHE_MB") or DEFAULT_MEGABYTES
    with suppress(ValueError):
        if float(given) >= 0:
            return 1e6 * float(given)
    raise ValueError(f"JAXGAM_CACHE_MB must be a number of megabytes, or 0 for none: {given!r}.")


def folder() -> Path | None:
    """The cache's folder, or None if it is off, cannot be made, or is not private."""
    if not _limit() or not hasattr(os, "getuid"):  # without owners, privacy cannot be checked
        return None
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        path = Path(os.environ.get("JAXGAM_CACHE_DIR") or base / "jaxgam").expanduser()
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        path.mkdir(0o700, exist_ok=True)
        path = path.resolve()
        if _is_private(path.stat()) and all(map(_cannot_be_swapped, path.parents)):
            return path
    return None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & _OTHERS_WRITE


def _cannot_be_swapped(parent: Path) -> bool:
    """Whether others are kept from renaming what is in a folder, as a sticky /tmp keeps them."""
    status = parent.stat()
    guarded = not status.st_mode & _OTHERS_WRITE or bool(status.st_mode & stat.S_ISVTX)
    return guarded and status.st_uid in (0, os.getuid())


def read(place: Path, key: str) -> Compiled | None:
    path = place / f"{key}{SUFFIX}"
    with suppress(Exception):  # a missing, damaged or unloadable entry is only a miss
        with path.open("rb") as file:
            private, content = _is_private(os.fstat(file.fileno())), file.read()
        checksum, payload = content[:_CHECKSUM], content[_CHECKSUM:]
        if private and checksum == _checksum(key, payload):
            _start_lapack()
            program = serialize_executable.deserialize_and_load(*pickle.loads(payload))
            with suppress(OSError):
                path.touch()  # the least recently used go first
            return program
    return None


def write(place: Path, key: str, program: Compiled) -> None:
    """Write beside the entry and then rename, so that no reader sees a part of it."""
    draft = place / f"{secrets.token_hex(8)}{DRAFT_SUFFIX}"
    with suppress(Exception):  # a full or read-only disk, or a program that cannot be serialized
        payload = pickle.dumps(serialize_executable.serialize(program))
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(_checksum(key, payload) + payload)
        draft.replace(place / f"{key}{SUFFIX}")
        _trim(place)
    with suppress(OSError):
        draft.unlink()


def _checksum(key: str, payload: bytes) -> bytes:
    return hashlib.sha256(key.encode() + payload).digest()


def _trim(place: Path) -> None:
    """Delete the least recently used of our own files, down to the limit."""
    own = [(path.stat(), path) for path in place.iterdir() if path.suffix in (SUFFIX, DRAFT_SUFFIX)]
    room = _limit()
    for status, path in sorted(own, key=lambda entry: -entry[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


@cache
def _start_lapack() -> None:
    """A loaded program crashes unless jaxlib has found LAPACK, which lowering a call makes it."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
