"""The saved file: a ZIP archive of one JSON document and NumPy arrays. See docs/saving.md."""

import json
import math
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

VERSION = 3
_DOCUMENT = "model.json"


class NewerFormat(ValueError):
    """The file is whole, but this release cannot read it."""


def write(path: str | os.PathLike[str], document: dict[str, Any], arrays: list[np.ndarray]) -> None:
    """Write beside the target and then rename, so an interruption leaves the old file whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    draft = target.with_name(f".{secrets.token_hex(8)}.partial")
    text = json.dumps({"format": "jaxgam", "version": VERSION, **document}, allow_nan=False)
    try:
        with open(draft, "xb") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_DOCUMENT), text)
                for index, array in enumerate(arrays):
                    with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, array, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(file: BinaryIO) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The document and the arrays of an open file. Their checksums are verified."""
    size = os.fstat(file.fileno()).st_size
    with zipfile.ZipFile(file) as archive:
        if sum(one.file_size for one in archive.infolist()) > 100 * size:
            raise ValueError("it claims to hold far more than its size allows")
        document = json.loads(archive.read(_DOCUMENT))
        if document["format"] != "jaxgam" or document["version"] < 1:
            raise ValueError("it is in another format")
        if document["version"] > VERSION:
            raise NewerFormat(
                f"The model was saved in format version {document['version']} by a newer jaxgam, "
                f"and this one reads up to version {VERSION}. Upgrade jaxgam."
            )
        return document, [_array(archive, f"{i}.npy") for i in range(len(archive.namelist()) - 1)]


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        npy.read_magic(member)
        shape, _, dtype = npy.read_array_header_1_0(member)
        left = archive.getinfo(name).file_size - member.tell()
        if dtype.kind not in "biufMU" or math.prod(shape) * dtype.itemsize != left:
            raise ValueError(f"{name} is not a plain array of the size that it states")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
