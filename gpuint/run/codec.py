"""A run's state as JSON and one array of bytes, with no pickle. Objects that are one stay one.

The names and fields of these classes are the format of a checkpoint. The rules that fill them are not.
"""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Table
from gpuint.engines.fallback import EngineInfo
from gpuint.estimation import estimate, plan, samplers, scaling, state, sums
from gpuint.maps import base, bells, grid, normal, periodic, proposals, smoothing
from gpuint.methods import auto, lattice, metropolis, miser, multichannel, pilots, quadrature, vegas
from gpuint.methods.cubature.sampler import Cover, CubatureSampler
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.quantiles.proposal import Normals
from gpuint.methods.quantiles.sampler import QuantileSampler
from gpuint.methods.vegas import hypercubes, training
from gpuint.points.lattice import ShiftedLattice
from gpuint.points.sobol import Sobol
from gpuint.run.workers.sharing import Portion

CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for group in (
        (state.Goal, state.Report, estimate.Estimate, plan.Origin, plan.SumPlan, scaling.Scaling, sums.Sums, sums.Tree),
        (samplers.Sampler, samplers.RandomSampler, samplers.StrataSampler, samplers.SobolSampler, samplers.Parts),
        (hypercubes.HypercubeSampler, miser.RegionSampler, metropolis.ChainSampler, quadrature.RuleSampler),
        (base.Direct, grid.GridTransform, smoothing.Korobov, smoothing.Rotation, smoothing.Polar),
        (proposals.Mixture, bells.ModeMixture, bells.TukeyNormal, bells.ShiftedNormal, bells.Profiled, normal.Moved),
        (auto.Search, vegas.GridSearch, pilots.Candidate, pilots.Selection, training.Trainer, hypercubes.Hypercubes),
        (multichannel.Channels, miser.Partition, miser.Regions, metropolis.Chains, metropolis.Tally, Mode),
        (lattice.LatticeSampler, CubatureSampler, Cover, QuantileSampler, Normals),
        (periodic.Periodized, periodic.DoubleExponential, periodic.OverReals),
        (Sobol, ShiftedLattice, Table, EngineInfo, Portion),
    )
    for kind in group
}


def encode(root: Any, supplied: Sequence[Any]) -> tuple[str, bytes]:
    """Each object is a tagged list, numbered as it is finished. `supplied` ones are known by their numbers alone."""
    numbers, held, data = {id(item): k for k, item in enumerate(supplied)}, list(supplied), bytearray()

    def tagged(item: Any) -> list[Any]:
        if isinstance(item, np.ndarray | np.generic):  # in its own order, which BLAS's rounding depends on
            order, start = "F" if np.isfortran(np.asarray(item)) else "C", len(data)
            data.extend(item.tobytes(order))  # type: ignore[arg-type]
            return ["array" if isinstance(item, np.ndarray) else "scalar", item.dtype.str, item.shape, order, start]
        if isinstance(item, plan.Deferred):
            return ["deferred", visit(item.value)]
        if is_dataclass(item) or isinstance(item, normal.Moved):  # which a kernel must see as a constant
            names = [x.name for x in fields(item) if x.compare] if is_dataclass(item) else ["inner", "mean", "std"]
            return [type(item).__name__, {name: visit(getattr(item, name)) for name in names}]
        if isinstance(item, dict):
            return ["dict", {name: visit(value) for name, value in item.items()}]
        return ["list" if isinstance(item, list) else "tuple", *map(visit, item)]

    def visit(item: Any) -> Any:
        if item is None or type(item) in (bool, int, float, str):
            return item
        if id(item) in numbers:
            return ["same", numbers[id(item)]]
        found, numbers[id(item)] = tagged(item), len(held)
        held.append(item)
        return found

    return json.dumps(visit(root), separators=(",", ":")), bytes(data)


def decode(text: str, data: bytes, supplied: Sequence[Any]) -> Any:
    held = list(supplied)

    def built(tag: str, *parts: Any) -> Any:
        if tag in ("array", "scalar"):
            dtype, shape, order, start = parts
            array = np.frombuffer(data, dtype, int(np.prod(shape)), start).reshape(shape, order=order).copy(order)
            return array if tag == "array" else array[()]
        if tag in ("list", "tuple"):
            return {"list": list, "tuple": tuple}[tag](map(visit, parts))
        if tag == "deferred":
            value = visit(parts[0])
            return plan.Deferred(lambda: value)
        return (dict if tag == "dict" else CLASSES[tag])(**{name: visit(item) for name, item in parts[0].items()})

    def visit(item: Any) -> Any:
        if not isinstance(item, list):
            return item
        if item[0] == "same":
            return held[item[1]]
        held.append(found := built(*item))
        return found

    return visit(json.loads(text))


def digest(text: str, data: bytes) -> str:
    return hashlib.sha256(text.encode() + data).hexdigest()
