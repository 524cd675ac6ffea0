"""Multichannel sampling, in the manner of VAMP (Ohl)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.estimation.samplers import Parts, Sampler, SobolSampler
from gpuint.estimation.state import Run, Steps, together
from gpuint.maps import parse
from gpuint.maps.base import Direct, Domain, Transform
from gpuint.maps.grid import mapped
from gpuint.maps.normal import Gaussian, Moved
from gpuint.maps.proposals import Mixture, UserChannel
from gpuint.methods.base import AdaptiveMethod
from gpuint.methods.importance import check_cover
from gpuint.methods.vegas.training import Trainer
from gpuint.units import Units, labelled


def _shares(sizes: Array) -> Array:
    """In proportion, except that no channel starves: a pilot may have missed its part."""
    shares = (sizes / sizes.sum() if sizes.sum() > 0 else 0 * sizes) + 0.1 / len(sizes)
    return shares / shares.sum()


def _pilots(run: Run, transforms: Sequence[Transform]) -> Steps[list[Estimate]]:
    size = max(run.planned // (128 * len(transforms)), 32)
    pilots = [SobolSampler(transform=transform, replicates=8) for transform in transforms]
    yield from together(pilot.grow(run, size, size) for pilot in pilots)
    return in_common_units([pilot.estimate for pilot in pilots if pilot.estimate])


@dataclass(eq=False)
class Channels:
    inside: Array  # any point of the domain
    weights: Array
    trainers: list[Trainer]
    weighed: bool = False  # for this plan


def _as_trained(channel: Domain, edges: Array) -> Domain:
    """Where a normal channel draws under its grid. Mass that it claimed elsewhere would be missed, with no sign."""
    if not isinstance(channel, Gaussian):
        return channel
    z = ndtri(np.clip(mapped(edges, (np.arange(512) + 0.5) / 512), 1e-300, 1 - 1e-16))
    return Moved(channel, z.mean(axis=1), np.clip(z.std(axis=1), 1e-6, 1))  # no grid makes the far tails heavier


def _is_pair(channel: Any) -> bool:
    functions = isinstance(channel, tuple | list) and len(channel) == 2 and all(map(callable, channel))
    return functions and not parse.is_distribution(channel)  # one that is not frozen is callable too


@dataclass(frozen=True, eq=False)
class Multichannel(AdaptiveMethod):
    """A mixture of proposals, one for each peak, each with a VEGAS grid of its own.

    Channel k integrates f (a_k p_k)^3 / sum((a_j p_j)^3). The weights a are learnt from the variance, after
    Kleiss and Pittau. For a normal channel, p is refitted to the points of its trained grid.

    A channel is a distribution, or a pair `(transform, density)`: a function from points of the unit cube, shaped
    as f's are, to the domain, and the density of the points that it makes.

    >>> import gpuint
    >>> f = lambda x: np.exp(-1e4 * (x - 0.2) ** 2) + np.exp(-1e4 * (x - 0.7) ** 2)
    >>> channels = [gpuint.Normal(0.2, std=0.01), gpuint.Normal(0.7, std=0.01), (lambda u: u, np.ones_like)]
    >>> r = gpuint.integrate(f, (0, 1), method=Multichannel(channels), n=2**16, seed=1)
    >>> round(r.value * 100 / np.pi**0.5, 2)
    2.0
    """

    channels: Sequence[Any]
    _made: dict[tuple[int, ...], list[Domain]] = field(default_factory=dict, init=False, repr=False)
    name = "multichannel"
    remedy = "Add a channel for the part of the integrand that none matches, or widen them."

    def __post_init__(self) -> None:
        if not isinstance(self.channels, list | tuple) or not 1 <= len(self.channels) <= 64:
            raise ValueError(
                f"channels is {self.channels!r}: pass a list of 1 to 64 distributions or (transform, density) pairs."
            )
        object.__setattr__(
            self, "channels", [c if _is_pair(c) else parse.distribution(c, "a channel") for c in self.channels]
        )

    def supplied(self, domain: Domain) -> list[Domain]:
        channels = [UserChannel(c[0], c[1], domain.shape) if _is_pair(c) else c for c in self.channels]
        return self._made.setdefault(domain.shape, channels)

    def units(self, domain: Domain) -> Units:
        parts = [labelled(f"channel {k}", channel.units()) for k, channel in enumerate(self.supplied(domain))]
        return {name: unit for part in parts for name, unit in part.items()}

    def begin(self, run: Run) -> None:
        channels = self.supplied(run.task.domain)
        if run.learnt is None:
            run.require(512 * len(channels))
            trainers = [Trainer.uniform(Direct(), channel.dim) for channel in channels]
            run.learnt = Channels(check_cover(run, channels), np.full(len(channels), 1 / len(channels)), trainers)
        run.learnt.weighed = False

    def learn(self, run: Run) -> Steps[Sampler | None]:
        channels, learnt, trainers = tuple(self.supplied(run.task.domain)), run.learnt, run.learnt.trainers

        def mixtures(claimants: tuple[Domain, ...] = ()) -> list[Mixture]:
            log_shares = np.log(learnt.weights).astype(run.task.dtype)
            return [Mixture(channels, k, log_shares, learnt.inside, claimants) for k in range(len(channels))]

        if not learnt.weighed:
            for _ in range(2):
                pilots = yield from _pilots(run, mixtures())
                learnt.weights = _shares(
                    np.sqrt([np.sum(e.mean[: e.components] ** 2 + e.n * e.scatter) for e in pilots])
                )
            for trainer, mixture in zip(trainers, mixtures(), strict=True):
                trainer.inner, learnt.weighed = mixture, True
                trainer.plan(run.planned // len(channels))
            return None
        if any((yield from together(trainer.train(run) for trainer in trainers))):
            return None
        claimants = tuple(_as_trained(c, t.edges) for c, t in zip(channels, trainers, strict=True))
        for trainer, mixture in zip(trainers, mixtures(claimants), strict=True):
            trainer.inner = mixture
        grids = [trainer.transform(run) for trainer in trainers]
        shares = _shares(np.sqrt([e.scatter.sum() for e in (yield from _pilots(run, grids))])).tolist()
        run.notes.append(f"Channel weights {np.round(learnt.weights, 3).tolist()}.")
        return Parts(parts=[SobolSampler(transform=grid) for grid in grids], shares=shares).fresh(run.budget)
