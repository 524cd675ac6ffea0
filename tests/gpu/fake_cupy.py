"""A strict stand-in for CuPy, with two devices. It refuses what CuPy refuses, and what CuPy would silently garble.

Only names that the installed CuPy has can be used, and each call must fit the real signature.
"""

import inspect
import json
import threading
import types

import cupy as real
import cupyx.scipy.special
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from bench.speed.nvrtc import CUPY_OPTIONS
from tests.gpu import toolchain

__version__ = real.__version__
_thread = threading.local()


class State:
    def __init__(self):
        self.downloads, self.launches, self.sources = 0, [], set()
        self.synchronised, self.compilations = 0, 0
        self.architectures = toolchain.ARCHITECTURES[:1]
        self.largest_array = 1 << 40  # bytes
        self.capability = {"major": 7, "minor": 5}
        self.sanitizer = None
        self.tamper = lambda source: source


state = State()


def current():
    return getattr(_thread, "device", 0)


def check_call(function, *args, **kwargs):
    """The call must fit CuPy's signature, where Python can see one."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    signature.bind(*args, **kwargs)


def _unwrap(x, host_allowed=False):
    if isinstance(x, list | tuple):
        return type(x)(_unwrap(item, host_allowed) for item in x)
    if isinstance(x, ndarray):
        if x._device != current():
            raise ValueError(f"The device where the array resides ({x._device}) is different from the current device")
        return x._array
    if (isinstance(x, np.ndarray) and not host_allowed) or hasattr(x, "on_gpu"):
        raise TypeError(f"Unsupported type {type(x)}")
    return x


def _wrap(x):
    if isinstance(x, list | tuple):
        return type(x)(map(_wrap, x))
    return ndarray(np.asarray(x)) if isinstance(x, np.ndarray | np.generic) else x


def _forward(function, args, kwargs):
    with np.errstate(all="ignore"):
        return _wrap(function(*_unwrap(args), **{name: _unwrap(value) for name, value in kwargs.items()}))


class ndarray(NDArrayOperatorsMixin):  # noqa: N801
    def __init__(self, array):
        if array.nbytes > state.largest_array:
            raise real.cuda.memory.OutOfMemoryError(array.nbytes, 0)
        self._array, self._device = array, current()

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        if any(hasattr(x, "on_gpu") for x in inputs) or set(kwargs) - {"out", "axis", "dtype", "keepdims"}:
            return NotImplemented
        if not (hasattr(real, ufunc.__name__) or hasattr(cupyx.scipy.special, ufunc.__name__)):
            return NotImplemented
        if any(isinstance(x, list | tuple) for x in inputs):
            raise TypeError("Unsupported type <class 'list'>")
        return _forward(getattr(ufunc, method), inputs, kwargs)

    def __array_function__(self, function, kinds, args, kwargs):
        twin = getattr(real.linalg if "linalg" in function.__module__ else real, function.__name__, None)
        if twin is None or any(kind.__name__ == "Mixed" for kind in kinds):
            return NotImplemented
        check_call(twin, *args, **kwargs)
        return _forward(function, args, kwargs)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __getattr__(self, name):
        if name.startswith("_") or not hasattr(real.ndarray, name):
            raise AttributeError(name)
        member = getattr(self._array, name)

        def method(*args, **kwargs):
            check_call(getattr(real.ndarray, name), self, *args, **kwargs)
            return _forward(getattr(_unwrap(self), name), args, kwargs)

        return method if callable(member) else _wrap(member)

    def __getitem__(self, key):
        return _wrap(_unwrap(self)[_unwrap(key, host_allowed=True)])

    def __setitem__(self, key, value):
        _unwrap(self)[_unwrap(key, host_allowed=True)] = _unwrap(value)

    def __len__(self):
        return len(self._array)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def get(self):
        state.downloads += 1
        return self._array.copy()

    def set(self, array):
        check_call(real.ndarray.set, self, array)
        if not (type(array) is np.ndarray and (array.shape, array.dtype) == (self.shape, self.dtype)):
            raise TypeError(f"{array!r} does not fit an array of {self.dtype}, {self.shape}")
        _unwrap(self)[...] = array

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())


class Device:
    def __init__(self, number):
        check_call(real.cuda.Device, number)
        self.number = number

    def __enter__(self):
        self.outer, _thread.device = current(), self.number
        return self

    def synchronize(self):
        check_call(real.cuda.Device.synchronize, self)
        state.synchronised += 1

    def __exit__(self, *error):
        _thread.device = self.outer


class RawKernel:
    def __init__(self, code, name, **options):
        real.RawKernel(code, name, **options)  # lazy, so it works with no driver
        self.code, self.name, self.options = state.tamper(code), name, options.get("options", ())

    def compile(self):
        state.sources.add(self.code)
        # Only the tests that ask for every architecture wait for the optimiser.
        options = self.options if state.architectures[1:] else (*self.options, "--Ofast-compile=max")
        for architecture in state.architectures:
            try:
                toolchain.compile_cuda(self.code, architecture, options)
            except RuntimeError as error:
                raise real.cuda.compiler.CompileException(str(error), self.code, self.name, self.options) from None

    def __call__(self, grid, block, args):
        self.compile()
        if not all(
            type(shape) is tuple and len(shape) == 1 and type(shape[0]) is int and shape[0] > 0
            for shape in (grid, block)
        ):
            raise TypeError(f"grid {grid} and block {block} must be tuples of one positive int")
        arrays = []
        for arg, (kind, pointer) in zip(args, toolchain.parameters(self.code, self.name), strict=True):
            if not isinstance(arg, ndarray if pointer else np.generic) or arg.dtype != toolchain.TYPES[kind]:
                raise TypeError(f"{arg!r} was passed for {kind}{'*' * pointer}")
            arrays.append(_unwrap(arg) if pointer else np.array([arg]))
            if not arrays[-1].flags.c_contiguous:
                raise TypeError("a kernel would ignore this array's strides")
        state.launches.append((current(), self.name, grid[0]))
        if state.sanitizer and self.name != "probe":
            toolchain.run_sanitized(self.code, self.name, grid[0], block[0], arrays, state.sanitizer)
        else:
            toolchain.run_emulated(self.code, self.name, grid[0], block[0], arrays)


def _compile_using_nvrtc(source, options):
    """What stands for machine code here is the source, which the emulator runs."""
    check_call(real.cuda.compiler.compile_using_nvrtc, source, options)
    options = tuple(option for option in options if option not in CUPY_OPTIONS)
    RawKernel(source, "any", options=options).compile()
    state.compilations += 1
    return json.dumps([source, options]).encode(), None


class Module:
    def load(self, binary):
        check_call(real.cuda.Module.load, self, binary)
        (self.source, self.options), self.device = json.loads(binary), current()

    def get_function(self, name):
        check_call(real.cuda.Module.get_function, self, name)
        kernel = RawKernel(self.source, name, options=tuple(self.options))

        def launch(grid, block, args):
            if current() != self.device:
                raise RuntimeError("CUDA_ERROR_INVALID_HANDLE: the module was loaded on another device")
            kernel(grid, block, args)

        return launch


def asarray(x, *args, **kwargs):
    check_call(real.asarray, x, *args, **kwargs)
    return ndarray(np.asarray(_unwrap(x), *args, **kwargs) if isinstance(x, ndarray) else np.array(x, *args, **kwargs))


def _function(real_module, numpy_module, name):
    twin = getattr(real_module, name)

    def call(*args, **kwargs):
        check_call(twin, *args, **kwargs)
        if isinstance(twin, real.ufunc) or "linalg" in numpy_module.__name__:
            _unwrap(args)
        if name == "cholesky":  # CuPy gives NaN where NumPy raises
            try:
                return _forward(np.linalg.cholesky, args, kwargs)
            except np.linalg.LinAlgError:
                return _wrap(np.full(args[0].shape, np.nan))
        return _forward(getattr(numpy_module, name), args, kwargs)

    return call


def _namespace(twin, **members):
    assert all(hasattr(twin, name) for name in members), members
    return types.SimpleNamespace(**members)


def __getattr__(name):
    if name.startswith("__"):
        raise AttributeError(name)
    return _function(real, np, name)


linalg = _namespace(real.linalg, **{name: _function(real.linalg, np.linalg, name) for name in ("cholesky", "solve")})
cuda = _namespace(
    real.cuda,
    Device=Device,
    Module=Module,
    nvrtc=_namespace(real.cuda.nvrtc, getVersion=lambda: (13, 0)),
    compiler=_namespace(
        real.cuda.compiler,
        CompileException=real.cuda.compiler.CompileException,
        compile_using_nvrtc=_compile_using_nvrtc,
    ),
    runtime=_namespace(
        real.cuda.runtime,
        getDeviceCount=lambda: 2,
        memGetInfo=lambda: (1 << 26, 1 << 27),
        getDeviceProperties=lambda number: {"name": b"Stand-in", "totalGlobalMem": 1 << 33, **state.capability},
    ),
)
