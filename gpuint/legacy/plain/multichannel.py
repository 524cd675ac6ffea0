"""Multichannel sampling, in the manner of VAMP (Ohl)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.legacy.adaptive.training import Trainer
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.pursue import adapt_and_pursue
from gpuint.legacy.core.samplers import Parts, Sampler, SobolSampler, replicates_for
from gpuint.legacy.plain.importance import check_cover
from gpuint.maps.base import Domain
from gpuint.maps.grid import mapped
from gpuint.maps.normal import Gaussian, Moved
from gpuint.maps.proposals import Mixture


def _shares(sizes: Array) -> Array:
    shares = (sizes / sizes.sum() if sizes.sum() > 0 else 0 * sizes) + 0.1 / len(sizes)
    return shares / shares.sum()


def _pilots(run: Run, transforms: Sequence[Any], size: int) -> Steps[list[Estimate]]:
    pilots = [SobolSampler(transform, 8) for transform in transforms]
    for pilot in pilots:
        yield from pilot.grow(run, size, size)
    return in_common_units([pilot.estimate for pilot in pilots if pilot.estimate])


def _as_trained(channel: Domain, edges: Array) -> Domain:
    if not isinstance(channel, Gaussian):
        return channel
    z = ndtri(np.clip(mapped(edges, (np.arange(512) + 0.5) / 512), 1e-300, 1 - 1e-16))
    return Moved(channel, z.mean(axis=1), np.clip(z.std(axis=1), 1e-6, 1))  # no grid makes the far tails heavier


@dataclass(frozen=True, eq=False)
class Multichannel(Method):
    channels: Sequence[Any]
    name = "multichannel"
    remedy = "Add a channel for the part of the integrand that none matches, or widen them."

    def steps(self, run: Run) -> Steps[None]:
        channels = tuple(self.channels)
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
            run.learnt = inside, weights, trainers
            size = max(horizon // (128 * count), 32)
            for _ in range(2):
                pilots = yield from _pilots(run, transforms(), size)
                weights = _shares(np.sqrt([np.sum(e.mean[: e.components] ** 2 + e.n * e.scatter) for e in pilots]))
            for trainer, transform in zip(trainers, transforms(), strict=True):
                trainer.inner = transform
                yield from trainer.train(run, horizon // count, reports=False)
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
