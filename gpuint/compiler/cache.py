"""Where kernels are kept: loaded ones in memory, and their machine code on disk.

A file is named by a digest of all that its code depends on, and holds a digest of its name and content. It appears
whole or not at all, so processes need no lock.
"""

import hashlib
import json
import os
import sys
import tempfile
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import platformdirs

from gpuint import deadline

T = TypeVar("T")
MOST_BYTES = 256 << 20  # on disk: some ten thousand kernels
_SUFFIX = ".gpuint-kernel"  # no other file in the folder is ever removed
_DIGEST, _NUMBER = 32, 8  # bytes at the start of a file


def sources(folder: Traversable) -> Iterator[bytes]:
    """The text of each module in a package, and in those under it."""
    for item in sorted(folder.iterdir(), key=lambda item: item.name):
        with suppress(OSError):  # such as an editor's lock, which is a link to nowhere
            if item.name.endswith(".py"):
                yield item.read_bytes()
            elif item.name.isidentifier() and item.name != "__pycache__" and item.is_dir():
                yield from sources(item)


def _version() -> str | None:
    """Of the code generator, unless gpuint was installed without its source."""
    text = b"".join(sources(files("gpuint")))
    return hashlib.sha256(text).hexdigest() if text else None


VERSION = _version()  # now, as the source may be edited while this process lives


class MachineCode(NamedTuple):
    binary: bytes
    needs: int  # bytes of scratch memory on the CPU; threads in a block on a GPU


def folder() -> Path | None:
    """Of the cache on disk. None if it is off."""
    path = os.environ.get("GPUINT_CACHE")
    path = platformdirs.user_cache_dir("gpuint", appauthor=False) if path is None else path
    return Path(os.path.expanduser(path)) if path and VERSION else None


def _spelled(item: Any) -> Any:
    """What JSON has no form for, in one that is the same in every process."""
    if isinstance(item, bytes):
        return {"bytes": hashlib.sha256(item).hexdigest()}
    if isinstance(item, np.dtype):
        return {"dtype": item.str}
    if isinstance(item, np.generic):
        return {item.dtype.str: item.tobytes().hex()}
    if isinstance(item, type | FunctionType) and item.__module__.startswith("gpuint.") and "<" not in item.__qualname__:
        return {item.__module__: item.__qualname__}
    raise TypeError(f"{item!r} has no name that lasts")


def name_of(key: Hashable) -> str | None:
    """Of the file for a key. None if a part of it, such as a closure, could mean something else in another process."""
    try:
        text = json.dumps([VERSION, np.__version__, key], default=_spelled, check_circular=False)
    except TypeError:
        return None
    return hashlib.sha256(text.encode()).hexdigest() + _SUFFIX


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whether no other user could have written the file. On Windows, the folder's access list sees to that."""
    return sys.platform == "win32" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


def _mark_used(path: Path) -> None:
    now = time.time_ns()  # finer than the file system's own clock
    with suppress(OSError):
        os.utime(path, ns=(now, now))


def _read(path: Path) -> MachineCode | None:
    try:
        with path.open("rb") as file:
            data = file.read() if _is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    digest, content = data[:_DIGEST], data[_DIGEST:]
    if digest != _digest(path, content):
        return None
    _mark_used(path)
    return MachineCode(content[_NUMBER:], int.from_bytes(content[:_NUMBER], "little"))


def _write(path: Path, code: MachineCode) -> None:
    content = code.needs.to_bytes(_NUMBER, "little") + code.binary
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)  # one that a killed process leaves is evicted in time
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_digest(path, content) + content)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    _mark_used(path)


def _evict(place: Path, room: int) -> None:
    """Remove the least recently used files, until the rest fit into `room` bytes."""
    found = []
    for path in place.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # another process was quicker
            status = path.stat()
            found.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(found, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):
                path.unlink()


class KernelCache(Generic[T]):
    """The most recently used kernels. Threads that want the same one build it once."""

    def __init__(self, size: int = 128, on_disk: bool = False) -> None:
        self.size, self.on_disk = size, on_disk
        self.compiled = 0  # kernels built, with or without code from the disk
        self._room = 0  # bytes that may be written before the folder is measured again
        self._kernels: OrderedDict[Hashable, T] = OrderedDict()
        self._building, self._lock = threading.Lock(), threading.RLock()
        for lock in () if sys.platform == "win32" else (self._lock, self._building):  # no child gets half a kernel
            os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)

    def _found(self, key: Hashable) -> T | None:
        with self._lock:
            if key in self._kernels:
                self._kernels.move_to_end(key)
            return self._kernels.get(key)

    def _build(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._building:
            if (kernel := self._found(key)) is None:
                kernel = build()
                with self._lock:
                    self._kernels[key], self.compiled = kernel, self.compiled + 1
                    if len(self._kernels) > self.size:
                        self._kernels.popitem(last=False)
            return kernel

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """It is built in a thread of its own, so that a timeout or Ctrl-C need not wait for the compiler."""
        kernel = self._found(key)
        return deadline.interruptibly(lambda: self._build(key, build)) if kernel is None else kernel

    def _store(self, path: Path, code: MachineCode) -> None:
        with suppress(OSError):  # an unwritable or full folder costs only the caching
            _write(path, code)
            self._room -= len(code.binary)
            if self._room < 0:
                self._room = MOST_BYTES // 64
                _evict(path.parent, MOST_BYTES - self._room)

    def machine_code(self, key: Hashable, compile_code: Callable[[], MachineCode]) -> MachineCode:
        """From the disk, if it is there and whole. `key` holds all that it depends on, but for gpuint's own source."""
        if not (self.on_disk and (place := folder()) and (name := name_of(key))):
            return compile_code()
        if (code := _read(place / name)) is None:
            code = compile_code()
            self._store(place / name, code)
        return code
