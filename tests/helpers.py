import contextlib
import subprocess
import sys
import warnings

import numpy as np

from gpuint.backend import to_host
from gpuint.compiler.outputs import Kept
from gpuint.compiler.primitives import Table
from gpuint.compiler.program import flatten, trace
from gpuint.compiler.user import UserFunction
from gpuint.engines.cpu import Cpu


def kept_by_kernel(function, tree, block, dtype, processor=None):
    """The arrays that `function(tree, index)` names, from a kernel, for one (stream, start, stop)."""
    processor = processor or Cpu()
    program = trace(lambda *args: {name: Kept(x) for name, x in function(*args).items()}, tree, np.dtype(dtype))
    kept = processor.load(program).kept(flatten(tree)[1], np.array([block]))
    return {name: to_host(array) for name, array in kept.items()}


def compiled(f, x, processor=None, **options):
    """f(x), computed by a kernel."""
    size = x[0].size

    def function(table, at):
        points = table.at((at.index.astype(np.uint32) * size)[:, None] + np.arange(size, dtype=np.uint32))
        value = UserFunction(f, "f", **options)(points.reshape(-1, *x.shape[1:]))
        return {"real": np.real(value), "imag": np.imag(value)} if np.iscomplexobj(value) else {"real": value}

    found = kept_by_kernel(function, Table(x.ravel()), [0, 0, len(x)], x.dtype, processor)
    return found["real"] + 1j * found["imag"] if "imag" in found else found["real"]


def is_traced(x):
    """For a function that must act otherwise in a kernel, which `isinstance` does not let it know."""
    return repr(x).startswith("<traced")


def assert_covers(result, truth, uncertainty=0.0, sigmas=6.0):
    """Six standard errors: a t variable with 11 degrees of freedom passes that once in 10,000."""
    for part in (np.real, np.imag):
        miss = np.abs(part(result.value) - part(truth))
        assert np.all(miss <= sigmas * np.hypot(part(result.stderr), uncertainty)), f"{result!r}\nis not {truth}"


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def python(script, *args, check=True, **options):
    done = subprocess.run(
        [sys.executable, "-c", script, *map(str, args)], capture_output=True, text=True, timeout=300, **options
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def cube(d):
    return [(0, 1)] * d
