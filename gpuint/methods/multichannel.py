"""Multichannel sampling, in the manner of VAMP (Ohl)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.maps import parse
from gpuint.maps.base import Domain
from gpuint.maps.grid import mapped
from gpuint.maps.normal import Gaussian, Moved
from gpuint.maps.proposals import Mixture, UserChannel
from gpuint.methods.base import Method, Run, Steps
from gpuint.methods.importance import check_cover
from gpuint.methods.pursue import adapt_and_pursue
from gpuint.methods.samplers import Parts, Sampler, SobolSampler, replicates_for
from gpuint.methods.training import Trainer
from gpuint.units import Units, labelled


def _shares(sizes: Array) -> Array:
    """In proportion, except that no channel starves: a pilot may have missed its part."""
    shares = (sizes / sizes.sum() if sizes.sum() > 0 else 0 * sizes) + 0.1 / len(sizes)
    return shares / shares.sum()


def _pilots(run: Run, transforms: Sequence[Any], size: int) -> Steps[list[Estimate]]:
    pilots = [SobolSampler(transform, 8) for transform in transforms]
    for pilot in pilots:
        yield from pilot.grow(run, size, size)
    return in_common_units([pilot.estimate for pilot in pilots if pilot.estimate])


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
class Multichannel(Method):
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

    def _on(self, domain: Domain) -> tuple[Domain, ...]:
        return tuple(UserChannel(c[0], c[1], domain.shape) if _is_pair(c) else c for c in self.channels)

    def units(self, domain: Domain) -> Units:
        parts = [labelled(f"channel {k}", channel.units()) for k, channel in enumerate(self._on(domain))]
        return {name: unit for part in parts for name, unit in part.items()}

    def steps(self, run: Run) -> Steps[None]:
        channels = self._on(run.task.domain)
        count = len(channels)
        run.require(512 * count)
        inside, weights = check_cover(run, channels), np.full(count, 1 / count)

        def transforms(claimants: tuple[Domain, ...] = ()) -> list[Mixture]:
            log_shares = np.log(weights).astype(run.task.dtype)
            return [Mixture(channels, k, log_shares, inside, claimants) for k in range(count)]

        trainers = [
            Trainer.uniform(transform, channel.dim) for transform, channel in zip(transforms(), channels, strict=True)
        ]

        def prepare(horizon: int) -> Steps[Sampler]:
            nonlocal weights
            size = max(horizon // (128 * count), 32)
            for _ in range(2):
                pilots = yield from _pilots(run, transforms(), size)
                weights = _shares(np.sqrt([np.sum(e.mean[: e.components] ** 2 + e.n * e.scatter) for e in pilots]))
            for trainer, transform in zip(trainers, transforms(), strict=True):
                trainer.inner = transform
                yield from trainer.train(run, horizon // count, reports=False)
            if run.edition > 2:
                claimants = tuple(_as_trained(c, t.edges) for c, t in zip(channels, trainers, strict=True))
                for trainer, transform in zip(trainers, transforms(claimants), strict=True):
                    trainer.inner = transform
            warps = [trainer.transform(run) for trainer in trainers]
            pilots = yield from _pilots(run, warps, size)
            shares = _shares(np.sqrt([e.scatter.sum() for e in pilots])).tolist()
            run.notes.append(f"Channel weights {np.round(weights, 3).tolist()}.")
            budgets = [run.goal.n and int(run.left * share) for share in shares]
            return Parts(
                [SobolSampler(warp, replicates_for(n)) for warp, n in zip(warps, budgets, strict=True)], shares
            )

        return adapt_and_pursue(run, prepare)
