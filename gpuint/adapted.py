"""What a run has learnt, frozen for further calls."""

from dataclasses import dataclass, field, replace
from typing import Any

from gpuint import storage
from gpuint.compiler.primitives import Array
from gpuint.forms import COUNT, Maybe, Numbers, check
from gpuint.maps.base import Domain


@dataclass(frozen=True, eq=False)
class Adapted:
    """The method that gave an estimate, with its grid, proposal or rule frozen: `result.adapted`.

    Passed as `method=`, it adapts nothing. With one `seed` and `n`, each call then has the same points x_i and weights
    w_i, so the value, sum(w_i f(x_i, *args)), is as smooth in `args` as f is: what an optimiser needs. Without `n` or a
    tolerance, it takes as many points as the estimate did. The domain must be of the same kind and dimension.

    >>> import numpy as np, gpuint
    >>> def bell(x, a):
    ...     return np.exp(-a * np.sum((x - 0.5) ** 2, axis=1))
    >>> first = gpuint.integrate(bell, [(0, 1)] * 4, args=(100.0,), seed=1)
    >>> low, high = (
    ...     gpuint.integrate(bell, [(0, 1)] * 4, args=(a,), method=first.adapted, seed=1) for a in (100, 100.001)
    ... )
    >>> round((high.log_value - low.log_value) / 0.001, 3)
    -0.02
    """

    method: str
    _domain: str  # its kind, in words
    _text: str  # with `_data`, a sampler as `run.codec` encodes it
    _data: Array
    _evaluations: int  # of the estimate
    _draws: int  # of random keys, before its points
    _budget: tuple[int, int] | None  # the call's n, and what was left of it for those points
    _near_limits: bool
    _edges: Array
    _supplied: tuple[Domain, ...] | None = field(default=(), repr=False)  # the user's own objects; None once lost

    def __repr__(self) -> str:
        return f"<Adapted: {self.method} on {self._domain}>"

    def __getstate__(self) -> dict[str, Any]:
        """A user's channel may hold functions that no file can."""
        return vars(replace(self, _supplied=None) if self._supplied else self)

    def save(self, path: storage.FilePath) -> None:
        """Write a versioned file with no pickle inside. Proposals and channels of your own are not stored."""
        storage.write(path, "method", self.__getstate__())

    @classmethod
    def load(cls, path: storage.FilePath) -> "Adapted":
        """Read a file from `save`. One that is damaged or from a newer gpuint raises ValueError."""
        return storage.read(path, "method", restored_adapted)


def restored_adapted(content: dict[str, Any]) -> Adapted:
    form = {
        **dict.fromkeys(["method", "_domain", "_text"], str),
        **dict.fromkeys(["_evaluations", "_draws"], COUNT),
        "_data": Numbers("u"),
        "_budget": Maybe((COUNT, COUNT)),
        "_near_limits": bool,
        "_edges": Maybe(Numbers("f", (None, None))),
        "_supplied": Maybe(()),
    }
    check(content, form)
    fields: dict[str, Any] = {name: tuple(item) if isinstance(item, list) else item for name, item in content.items()}
    return Adapted(**fields)
