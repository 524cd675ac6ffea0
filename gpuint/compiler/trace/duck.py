"""The base of the traced arrays, real and complex."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpuint.errors import Untraceable

# What len(x) says during tracing. A prime that no real axis is likely to share, so that
# np.zeros(len(x)) can be told from a table of data.
BATCH = 1013

# Methods of an array that take the arguments of NumPy's function of the same name.
METHODS = """all any argmax argmin argpartition argsort conj conjugate copy cumprod cumsum diagonal dot max mean min
nonzero prod ravel repeat round searchsorted squeeze std sum swapaxes take trace var""".split()


class Length:
    """The base of numbers that stand for `BATCH` in a shape, and nowhere else."""


class Duck(NDArrayOperatorsMixin):
    """Sends methods and NumPy's protocols to the handlers that other modules register."""

    __slots__ = ()
    __hash__ = None  # type: ignore[assignment]

    handlers: ClassVar[dict[Any, Callable[..., Any]]]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def handles(cls, *functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
        def register(handler: Callable[..., Any]) -> Callable[..., Any]:
            cls.handlers.update(dict.fromkeys(functions, handler))
            return handler

        return register

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if any(issubclass(other, Duck) and other.__array_priority__ > self.__array_priority__ for other in types):
            return NotImplemented
        return self.handler(function)(*args, **kwargs)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if isinstance(inputs[-1], Duck) and inputs[-1].__array_priority__ > self.__array_priority__:
            return NotImplemented
        if method != "__call__":
            return self.handler(method)(ufunc, *inputs, **kwargs)
        if kwargs:
            raise Untraceable(f"the argument {next(iter(kwargs))}= of {ufunc.__name__} is not traced")
        return self.handler(ufunc)(*inputs)

    def handler(self, key: Any) -> Callable[..., Any]:
        if key not in self.handlers:
            of = " of complex numbers" if self.dtype.kind == "c" else ""
            raise Untraceable(f"{getattr(key, '__name__', key)}{of} is not traced")
        return self.handlers[key]

    __array_priority__: ClassVar[int] = 100

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise Untraceable("a traced array is passed to code that takes plain arrays only")

    def __bool__(self) -> bool:
        raise Untraceable("Python branches on a point's value (np.where does not)")

    def __float__(self) -> float:
        raise Untraceable("a point's value was turned into a Python number")

    def __getitem__(self, key: Any) -> Any:
        raise NotImplementedError

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def T(self) -> Any:  # noqa: N802
        return self.transpose()

    @property
    def mT(self) -> Any:  # noqa: N802
        return np.swapaxes(self, -1, -2)

    def transpose(self, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 and np.ndim(axes[0]) else axes or None)

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    def clip(self, min: Any = None, max: Any = None) -> Any:
        return np.clip(self, min, max)


def _method(name: str) -> Callable[..., Any]:
    function = getattr(np, name)
    return lambda self, *args, **kwargs: function(self, *args, **kwargs)


for _name in METHODS:
    setattr(Duck, _name, _method(_name))
