"""Machine code on disk."""

import errno
import math
import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpuint
from gpuint import cli
from gpuint.compiler import cache
from gpuint.compiler.cache import KernelCache, MachineCode
from gpuint.compiler.cpu import jit
from gpuint.engines import cuda
from tests.helpers import assert_covers, python

CALL = """
import sys, numpy as np, gpuint
from gpuint.compiler.cpu import jit
if sys.argv[1:]:
    jit.source = jit.assemble = None
print(*gpuint.integrate(np.exp, (0, 1), n=4096, method="mc", engine="compiled", seed=1))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUINT_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_compiled(key, size=1000):
    """Whether a new process would have to compile it."""
    calls, code = [], MachineCode(repr(key).encode().ljust(size), 7)
    assert KernelCache(on_disk=True).machine_code(key, lambda: calls.append(key) or code) == code
    return bool(calls)


def integrate(**options):
    result = gpuint.integrate(np.exp, (0, 1), n=4096, method="mc", engine="compiled", seed=1, **options)
    assert_covers(result, math.e - 1)
    return tuple(result)


def test_a_second_process_writes_and_compiles_no_text(folder):
    assert python(CALL).stdout == python(CALL, "with no compiler").stdout


def test_another_processor_or_llvm_compiles_again(folder, monkeypatch):
    def files_after_a_call():
        monkeypatch.setattr(jit, "KERNELS", KernelCache(on_disk=True))
        integrate()
        return len(list(folder.iterdir()))

    assert files_after_a_call() == files_after_a_call() == 1
    monkeypatch.setattr("llvmlite.__version__", "0.0")
    assert files_after_a_call() == 2
    other = replace(jit.host(), registers=jit.host().registers - 1)
    monkeypatch.setattr(jit, "host", lambda: other)
    assert files_after_a_call() == 3


def test_an_emulated_gpu_compiles_once_for_each_architecture(folder, fake_gpu, monkeypatch):
    def call():
        monkeypatch.setattr(cuda, "KERNELS", KernelCache(on_disk=True))
        monkeypatch.setattr(cuda, "MERGERS", KernelCache())
        return integrate(device="cuda"), fake_gpu.compilations

    value, count = call()
    assert call() == (value, count)
    fake_gpu.capability = {"major": 9, "minor": 0}
    assert call() == (value, 2 * count) != (value, 0)


def test_an_edit_of_any_module_changes_the_version(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "files", lambda package: tmp_path)
    assert cache._version() is None
    shutil.copytree(Path(cache.__file__).parent / "math", tmp_path / "compiler" / "math")
    before, name = cache._version(), cache.name_of("key")
    with (tmp_path / "compiler" / "math" / "value.py").open("a") as file:
        file.write("# edited\n")
    assert cache._version() != before
    monkeypatch.setattr(cache, "VERSION", cache._version())
    assert cache.name_of("key") != name


def test_keys_that_python_takes_for_equal_have_their_own_files():
    keys = [
        0,
        0.0,
        -0.0,
        False,
        "0",
        b"0",
        (0,),
        np.float32(0),
        np.int32(0),
        np.dtype("f4"),
        np.dtype("i4"),
        MachineCode,
    ]
    assert len({cache.name_of(key) for key in keys} - {None}) == len(keys)


def test_a_key_with_a_closure_is_not_kept(folder):
    assert is_compiled(lambda: 0)
    assert not folder.exists()


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-1], lambda data: data + b"\0"]
    + [lambda data, at=at: data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in (0, 32, 500)],
)
def test_a_damaged_entry_is_compiled_again(damage, folder):
    assert is_compiled("a")
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert is_compiled("a")
    assert not is_compiled("a")


def test_so_is_one_under_the_wrong_name(folder):
    assert is_compiled("a")
    (folder / cache.name_of("a")).rename(folder / cache.name_of("b"))
    assert is_compiled("b")


def test_entries_are_private_and_no_other_is_used(folder):
    assert is_compiled("a")
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]
    file.chmod(0o666)
    assert is_compiled("a")
    assert not is_compiled("a")


def test_the_least_recently_used_go_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    assert [is_compiled(key) for key in "abca"] == [True, True, True, False]
    (folder / "notes.txt").write_bytes(bytes(5000))
    os.utime(folder / "notes.txt", (0, 0))
    assert is_compiled("d")
    assert {file.name for file in folder.iterdir()} == {"notes.txt", *map(cache.name_of, "acd")}


def test_writers_and_readers_may_meet(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 400_000)
    with ThreadPoolExecutor(4) as pool:
        compiled = list(pool.map(lambda k: is_compiled(k // 8 % 5, 100_000), range(200)))
    assert 5 <= sum(compiled) < 200
    assert is_compiled("last")
    assert sum(file.stat().st_size for file in folder.iterdir()) <= 400_000


def test_a_folder_that_cannot_be_made_costs_only_the_caching(folder):
    folder.write_text("a file")
    assert is_compiled("a")
    assert is_compiled("a")


def test_so_does_a_full_disk(folder, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert is_compiled("a")
    assert not list(folder.iterdir())


def test_it_is_in_the_users_cache_folder_unless_moved_or_off(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPUINT_CACHE", "")
    assert is_compiled("a")
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda name, appauthor: str(tmp_path / name))
    monkeypatch.delenv("GPUINT_CACHE")
    assert cli.main(["info"]) == 0
    assert f"cache: {tmp_path / 'gpuint'}\n" in capsys.readouterr().out
