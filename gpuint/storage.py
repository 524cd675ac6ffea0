"""Files that users keep: a zip of .npy arrays and one JSON header, with no pickle inside."""

import io
import json
import os
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from gpuint.forms import POSITIVE, Damaged, check, ensure

FilePath = str | os.PathLike[str]
T = TypeVar("T")
VERSIONS = {"result": 2, "checkpoint": 7, "grid": 1, "method": 1}
FIRST_RELEASED = {"result": 1, "checkpoint": 6, "grid": 1, "method": 1}
# The fields that an older format lacks.
_NEW_IN_RESULTS = dict.fromkeys(["adapted", "grad", "log_grad", "hess", "_items", "_names", "_spreads", "_terms"])
ADDED = {("result", 1): _NEW_IN_RESULTS | {"_by_logarithm": False, "_item": -1}}


def write(path: FilePath, kind: str, content: Any) -> None:
    """Store nested lists, dicts and arrays. The old file stays whole until the new one is."""
    arrays: dict[str, Any] = {}

    def set_aside(array: Any) -> dict[str, str]:
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(array)
        return {"array": name}

    header = json.dumps({"format": f"gpuint {kind}", "version": VERSIONS[kind], "content": content}, default=set_aside)
    path = Path(path)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr("header.json", header)
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _header(file: BinaryIO) -> Any:
    """With its arrays in place. It takes memory and time in proportion to the file, since no byte is used twice."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        packed = any(member.compress_type != zipfile.ZIP_STORED for member in members)
        ensure(not packed, "it has compressed members, which gpuint never writes")
        ensure(sum(member.compress_size for member in members) <= file.seek(0, os.SEEK_END), "its members overlap")
        unread = set(archive.namelist())

        def take(name: str) -> bytes:
            ensure(name in unread, f"{name} is missing, or is used twice")
            unread.remove(name)
            return archive.read(name)  # which compares the checksum

        def restore(item: dict[str, Any]) -> Any:
            if set(item) != {"array"}:
                return item
            return np.lib.format.read_array(io.BytesIO(take(f"{item['array']}.npy")), allow_pickle=False)[()]

        return json.loads(take("header.json"), object_hook=restore)


def damage(path: FilePath, kind: str, error: Exception) -> ValueError:
    cause = error if isinstance(error, Damaged) else f"{type(error).__name__}: {error}"
    return ValueError(f"{path} is damaged, or is not a gpuint {kind} ({cause}). Restore it, or use another path.")


def read(path: FilePath, kind: str, build: Callable[[Any], T]) -> T:
    """`build` of what was stored. Raises ValueError for a file that is damaged, newer or of another kind."""
    with Path(path).open("rb") as file:
        try:
            header = _header(file)
            found, version = header["format"], header["version"]
            check([found, version], (str, POSITIVE), "format and version")
            if found == f"gpuint {kind}" and FIRST_RELEASED[kind] <= version <= VERSIONS[kind]:
                return build(header["content"] | ADDED.get((kind, version), {}))
        except Exception as error:  # a damaged file can fail in zipfile, json or NumPy
            raise damage(path, kind, error) from error
    if found != f"gpuint {kind}":
        raise ValueError(f"{path} holds a {found}, not a gpuint {kind}. Use another path.")
    if version < FIRST_RELEASED[kind]:
        raise ValueError(f"{path} has format version {version}, which was never released. Use another path.")
    raise ValueError(
        f"{path} is from a newer gpuint (format version {version}; this one reads up to {VERSIONS[kind]}). "
        "Upgrade gpuint."
    )
