"""Methods by name."""

from typing import Any

from gpuint.methods.auto import Auto
from gpuint.methods.base import Method
from gpuint.methods.cubature import Cubature
from gpuint.methods.laplace import Laplace
from gpuint.methods.lattice import Lattice
from gpuint.methods.mc import MonteCarlo
from gpuint.methods.metropolis import Metropolis
from gpuint.methods.miser import Miser
from gpuint.methods.qmc import QMC
from gpuint.methods.quadrature import Quadrature
from gpuint.methods.stratified import Stratified
from gpuint.methods.vegas import Vegas

METHODS: dict[str, Method] = {"auto": Auto()} | {
    method.name: method
    for method in (
        *(MonteCarlo(), Stratified(), QMC(), Lattice(), Vegas(), Laplace()),
        *(Miser(), Quadrature(), Cubature(), Metropolis()),
    )
}


def method_for(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in METHODS:
        return METHODS[method]
    kind = ValueError if isinstance(method, str) else TypeError
    raise kind(
        f"method is {method!r}: use one of {', '.join(map(repr, METHODS))}, or an object such as Vegas(bins=64)."
    )
