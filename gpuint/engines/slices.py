"""How many points f gets at a time, in a long job of the arrays engine on the CPU."""

from collections.abc import Callable, Iterator, Sequence
from statistics import median

from gpuint.maps.base import Sample

USUAL = 1 << 13  # points
BRIEF_SECONDS = 6e-4  # threads whose calls of f are shorter spend much of their time waiting for the GIL
LONG_SECONDS = 1e-3  # a call that takes longer may be making arrays too large for the cache
TURNS = 5  # of each length, in a trial


def sliced(samples: Sequence[Sample], length: int) -> Iterator[Sequence[Sample]]:
    if len(samples[0].x) <= length:
        yield samples
        return
    for i in range(0, len(samples[0].x), length):
        yield [Sample(*[x if x is None else x[i : i + length] for x in vars(each).values()]) for each in samples]


class Slicer:
    """Chooses by the clock. Short slices keep f's own arrays in the cache, and long ones spare Python."""

    def __init__(self, batch: int, threaded: bool) -> None:
        self.length = self.usual = min(USUAL, batch)
        self.short = self.usual // 8 + 8  # columns that lie a power of two apart would evict each other
        self._threaded = threaded
        self._paces: dict[int, list[float]] = {self.usual: [], self.short: []}  # until the choice is made

    def note(self, length: int, pace: float, same_bits: Callable[[], bool]) -> None:
        """Slices of this length took `pace` seconds a point. Short ones are tried only if f gives the same bits."""
        paces = self._paces
        if self._threaded and length >= self.usual and pace * length < BRIEF_SECONDS:
            self.length, self._paces = 2 * length, {}
        elif length in paces:
            paces[length].append(pace)
            usual, short = paces[self.usual], paces[self.short]
            if not short and (pace * length < LONG_SECONDS or not same_bits()):
                self._paces = {}
            elif short and (len(short) >= TURNS or min(short) > 1.3 * max(usual)):
                self.length, self._paces = self.short if median(short) < median(usual) else self.usual, {}
            else:
                self.length = self.short if length == self.usual else self.usual
