"""Files that users keep: a zip of .npy arrays and one JSON header, with no pickle inside."""

import json
import os
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

FilePath = str | os.PathLike[str]
T = TypeVar("T")
VERSIONS = {"result": 1, "checkpoint": 6, "grid": 1}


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


def read(path: FilePath, kind: str, build: Callable[[Any], T]) -> T:
    """`build` of what was stored. Raises ValueError for a file that is damaged, newer or of another kind."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if damaged := archive.testzip():
                    raise zipfile.BadZipFile(f"wrong checksum in {damaged}")

                def restore(item: dict[str, Any]) -> Any:
                    if set(item) != {"array"}:
                        return item
                    with archive.open(f"{item['array']}.npy") as member:
                        return np.lib.format.read_array(member, allow_pickle=False)[()]

                header = json.loads(archive.read("header.json"), object_hook=restore)
            found, version = header["format"], header["version"]
            if found == f"gpuint {kind}" and version <= VERSIONS[kind]:
                return build(header["content"])
        except Exception as error:  # a damaged file can fail in zipfile, zlib, json or NumPy
            raise ValueError(
                f"{path} is damaged, or is not a gpuint {kind} ({error!r}). Restore it, or use another path."
            ) from error
    if found != f"gpuint {kind}":
        raise ValueError(f"{path} holds a {found}, not a gpuint {kind}. Use another path.")
    raise ValueError(
        f"{path} is from a newer gpuint (format version {version}; this one reads up to {VERSIONS[kind]}). "
        "Upgrade gpuint."
    )
