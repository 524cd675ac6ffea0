"""A GPU array that can meet host arrays: CuPy itself refuses `x - mu` when mu is NumPy's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpuint import backend


class Mixed(NDArrayOperatorsMixin):
    """Forwards everything to the CuPy array `on_gpu`, after uploading the other operands."""

    __hash__ = None  # type: ignore[assignment]

    def __init__(self, on_gpu: Any) -> None:
        self.on_gpu = on_gpu

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        operands = [upload(np.asarray(x) if isinstance(x, list | tuple) else x) for x in inputs]
        return wrap(getattr(ufunc, method)(*operands, **{name: upload(x) for name, x in kwargs.items()}))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function is np.asarray:
            return wrap(backend.cupy().asarray(*upload(args), **kwargs))
        return wrap(function(*upload(args), **{name: upload(x) for name, x in kwargs.items()}))

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("a GPU array was turned into a NumPy one")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        found = getattr(self.on_gpu, name)
        return (lambda *args, **kwargs: wrap(found(*upload(args), **kwargs))) if callable(found) else wrap(found)

    def __getitem__(self, key: Any) -> Any:
        return wrap(self.on_gpu[upload(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.on_gpu[upload(key)] = upload(value)

    def __len__(self) -> int:
        return len(self.on_gpu)

    def __iter__(self) -> Iterator[Any]:
        return map(wrap, self.on_gpu)

    def __bool__(self) -> bool:
        return bool(self.on_gpu)

    def __float__(self) -> float:
        return float(self.on_gpu)


def wrap(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return [wrap(item) for item in x] if isinstance(x, list) else tuple(map(wrap, x))
    return Mixed(x) if backend.on_device(x) else x


def upload(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return [upload(item) for item in x] if isinstance(x, list) else tuple(map(upload, x))
    if isinstance(x, np.ndarray):
        return backend.cupy().asarray(x) if x.ndim else x[()]
    return x.on_gpu if isinstance(x, Mixed) else x
