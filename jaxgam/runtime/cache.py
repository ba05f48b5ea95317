"""Compiled programs on disk, so that a machine compiles each once. See docs/performance.md.

An entry is machine code in a pickle, so it is only read from a folder that the user alone can
write. Nothing that goes wrong here stops a fit: the program is compiled instead.
"""

import hashlib
import logging
import os
import pickle
import secrets
import stat
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

DEFAULT_MEGABYTES = 500
SUFFIX, DRAFT_SUFFIX = ".jaxgam-program", ".jaxgam-draft"
_CHECKSUM = hashlib.sha256().digest_size
_jax_cache_hits = ContextVar("hits in JAX's cache", default=0)


def _limit() -> float:
    """The most bytes to keep. A limit of 0 turns the cache off."""
    given = os.environ.get("JAXGAM_CACHE_MB") or DEFAULT_MEGABYTES
    with suppress(ValueError):
        if float(given) >= 0:
            return 1e6 * float(given)
    raise ValueError(f"JAXGAM_CACHE_MB must be a number of megabytes, or 0 for none: {given!r}.")


def folder() -> Path | None:
    """The cache's folder; or None if it is off, or if it cannot be used, which is logged once."""
    if not _limit() or not hasattr(os, "getuid"):  # without owners, privacy cannot be checked
        return None
    try:
        path = _make_folder()
        exposed = [] if _is_private(path) else [path]
        exposed += [parent for parent in path.parents if not _protects_entries(parent)]
    except (OSError, RuntimeError) as error:
        _report_unused(f"its folder cannot be made ({error})")
        return None
    if exposed:
        _report_unused(f"another user owns {str(exposed[0])!r} or can write to it")
        return None
    return path


def _make_folder() -> Path:
    """The folder's real path. Any folders that are made on the way are private, at any umask."""
    if not (given := os.environ.get("JAXGAM_CACHE_DIR")):
        given = str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgam")
    path = Path(given).expanduser().resolve()
    for part in (*reversed(path.parents), path):
        if not part.is_dir():
            part.mkdir(0o700, exist_ok=True)
    return path


@cache
def _report_unused(reason: str) -> None:
    """It is logged, since a warning could be turned into an error and stop the fit."""
    logging.getLogger("jaxgam").warning(
        "jaxgam's cache of compiled programs is off, because %s. So each process compiles again. "
        "Set JAXGAM_CACHE_DIR to a folder that is yours alone, or JAXGAM_CACHE_MB=0 for no cache.",
        reason,
    )


def _is_private(file: Path | int) -> bool:
    """Whether a path, or an open file, is the user's and no one else can write to it."""
    return os.stat(file).st_uid == os.getuid() and not _others_can_write(file)


def _protects_entries(parent: Path) -> bool:
    """Whether others are kept from renaming what is in a folder, as a sticky /tmp keeps them."""
    status = parent.stat()
    guarded = bool(status.st_mode & stat.S_ISVTX) or not _others_can_write(parent)
    return guarded and status.st_uid in (0, os.getuid())


def _others_can_write(file: Path | int) -> bool:
    status = os.stat(file)
    if status.st_mode & stat.S_IWOTH:
        return True
    if not status.st_mode & stat.S_IWGRP:
        return False
    # With an access control list, the group's bits stand for everyone on the list.
    with suppress(AttributeError, OSError):
        if "system.posix_acl_access" in os.listxattr(file):
            return True
    return not _is_personal_group(status.st_gid)


def _is_personal_group(group_id: int) -> bool:
    """Whether a group is the user's alone, as it is on systems whose usual umask is 002."""
    import grp  # Windows has neither
    import pwd

    try:
        user, group = pwd.getpwuid(os.getuid()), grp.getgrgid(group_id)
    except KeyError:
        return False
    return group_id == user.pw_gid and {group.gr_name, *group.gr_mem} == {user.pw_name}


def read(place: Path, key: str) -> Compiled | None:
    path = place / f"{key}{SUFFIX}"
    with suppress(Exception):  # a missing, damaged or unloadable entry is only a miss
        with path.open("rb") as file:
            private, content = _is_private(file.fileno()), file.read()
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


def jax_cache_hits() -> int:
    """A count that rises whenever this thread takes a program from JAX's own persistent cache.

    Such a program must not be written here: it serializes without its kernels, and then cannot run.
    """
    _listen_to_jax()
    return _jax_cache_hits.get()


@cache
def _listen_to_jax() -> None:
    def count(event: str, **details: object) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _jax_cache_hits.set(_jax_cache_hits.get() + 1)

    jax.monitoring.register_event_listener(count)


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
