"""Pickles in which SciPy's distributions come back as they were."""

import io
from functools import partial
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, obj: Any) -> Any:
        kind: Any = type(obj)
        if str(kind.__module__).startswith("scipy.stats"):
            if kind.__name__ == "Normal":  # its `__new__`, with no arguments, makes a standard one
                return object.__new__, (kind,), vars(obj)
            if kind.__name__ == "poisson_binomial_frozen":  # only its `__init__` sets how its vector is read
                return partial(kind, obj.dist, *obj.args, **obj.kwds), ()
        return super().reducer_override(obj)


def dumps(obj: Any) -> bytes:
    """As `cloudpickle.dumps`."""
    with io.BytesIO() as file:
        _Pickler(file).dump(obj)
        return file.getvalue()
