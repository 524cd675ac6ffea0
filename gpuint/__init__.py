"""High-dimensional integrals of plain NumPy functions, compiled for the CPU or a GPU, with true error bars."""

import importlib
from typing import TYPE_CHECKING, Any

from gpuint import backend, gaussian
from gpuint.adapted import Adapted
from gpuint.api.calls import expect, integrate, kernel_source
from gpuint.api.multilevel import multilevel
from gpuint.api.risk import quantile, tail_mean
from gpuint.batches.marks import Batch
from gpuint.errors import ConvergenceWarning, DeviceError, DeviceWarning, IntegrandError, ReliabilityWarning
from gpuint.estimation.histogram import Histogram
from gpuint.gaussian.laplace import laplace_approximation
from gpuint.maps.box import Box
from gpuint.maps.brownian import BrownianMotion
from gpuint.maps.grid import Grid
from gpuint.maps.normal import Normal
from gpuint.maps.parse import Density
from gpuint.maps.simplex import Simplex
from gpuint.maps.student import StudentT
from gpuint.methods.cubature import Cubature
from gpuint.methods.importance import Importance
from gpuint.methods.laplace import Laplace
from gpuint.methods.lattice import Lattice
from gpuint.methods.mc import MonteCarlo
from gpuint.methods.metropolis import Metropolis
from gpuint.methods.miser import Miser
from gpuint.methods.multichannel import Multichannel
from gpuint.methods.qmc import QMC
from gpuint.methods.quadrature import Quadrature
from gpuint.methods.stratified import Stratified
from gpuint.methods.vegas import Vegas
from gpuint.result import Result
from gpuint.sampling import sample

if TYPE_CHECKING:
    from gpuint import plot, problems

__version__ = "0.1.0"
__all__ = [
    "QMC",
    "Adapted",
    "Batch",
    "Box",
    "BrownianMotion",
    "ConvergenceWarning",
    "Cubature",
    "Density",
    "DeviceError",
    "DeviceWarning",
    "Grid",
    "Histogram",
    "Importance",
    "IntegrandError",
    "Laplace",
    "Lattice",
    "Metropolis",
    "Miser",
    "MonteCarlo",
    "Multichannel",
    "Normal",
    "Quadrature",
    "ReliabilityWarning",
    "Result",
    "Simplex",
    "Stratified",
    "StudentT",
    "Vegas",
    "backend",
    "expect",
    "gaussian",
    "integrate",
    "kernel_source",
    "laplace_approximation",
    "multilevel",
    "plot",
    "problems",
    "quantile",
    "sample",
    "tail_mean",
]


def __getattr__(name: str) -> Any:
    if name in ("plot", "problems"):
        return importlib.import_module(f"gpuint.{name}")
    raise AttributeError(f"module 'gpuint' has no attribute {name!r}")
