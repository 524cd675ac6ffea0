"""Physics: atoms, condensed matter, optics and classical systems."""

# ruff: noqa: ANN001, ANN201, ANN202, ANN204, N803, N806, E741

import cmath
from itertools import combinations
from math import factorial

import numpy as np
from numpy import cos, exp, pi, sin, sqrt
from scipy import linalg, special, stats
from scipy.constants import mu_0

from .case import Case

Z_EFF = 27 / 16


def spherical_to_cartesian(r, theta, phi):
    return np.stack([r * sin(theta) * cos(phi), r * sin(theta) * sin(phi), r * cos(theta)], axis=-1)


def helium_energy(x):
    """Variational ground state in hartrees: Griffiths, Introduction to Quantum Mechanics, the variational principle."""
    r1, th1, ph1, r2, th2, ph2 = x.T
    r12 = np.linalg.norm(spherical_to_cartesian(r1, th1, ph1) - spherical_to_cartesian(r2, th2, ph2), axis=1)
    psi = Z_EFF**3 / pi * exp(-Z_EFF * (r1 + r2))
    local_energy = -(Z_EFF**2) + (Z_EFF - 2) * (1 / r1 + 1 / r2) + 1 / r12
    return psi**2 * local_energy * r1**2 * sin(th1) * r2**2 * sin(th2)


def hydrogen(n, l, m):
    norm = sqrt((2 / n) ** 3 * factorial(n - l - 1) / (2 * n * factorial(n + l)))
    laguerre = special.genlaguerre(n - l - 1, 2 * l + 1)

    def psi(r, theta, phi):
        rho = 2 * r / n
        return norm * exp(-rho / 2) * rho**l * laguerre(rho) * special.sph_harm_y(l, m, theta, phi)

    return psi


def stark_element(x):
    """<311|z|321> in Bohr radii: Bethe and Salpeter, Quantum Mechanics of One- and Two-Electron Atoms."""
    r, theta, phi = x[:, 0], x[:, 1], x[:, 2]
    bra, ket = hydrogen(3, 1, 1), hydrogen(3, 2, 1)
    return np.real(np.conj(bra(r, theta, phi)) * r * cos(theta) * ket(r, theta, phi)) * r**2 * sin(theta)


def hard_sphere_virial(x):
    """Third virial coefficient of spheres of unit diameter: McQuarrie, Statistical Mechanics, chapter 12."""
    positions = np.concatenate([np.zeros((len(x), 1, 3)), x.reshape(-1, 2, 3)], axis=1)
    product = 1.0
    for i, j in combinations(range(3), 2):
        r2 = ((positions[:, i] - positions[:, j]) ** 2).sum(axis=-1)
        product = product * np.where(r2 < 1, -1.0, 0.0)
    return -product / 3


def xy_ring(theta, K=0.9):
    """Partition function of a closed chain of plane rotors: Joyce, Phys. Rev. 155 (1967) 478."""
    energy = -K * np.cos(theta - np.roll(theta, 1, axis=1)).sum(1)
    return np.exp(-energy) / (2 * np.pi) ** theta.shape[1]


SX = np.array([[0, 1], [1, 0]], dtype=complex)
SY = np.array([[0, -1j], [1j, 0]])
SZ = np.diag([1.0 + 0j, -1.0])


def chern_number(k, u=1.2):
    """Berry curvature of the lower band, Kubo formula: Qi, Wu and Zhang, Phys. Rev. B 74 (2006) 085308."""
    kx, ky = k[:, 0, None, None], k[:, 1, None, None]
    H = sin(kx) * SX + sin(ky) * SY + (u + cos(kx) + cos(ky)) * SZ
    energies, U = np.linalg.eigh(H)
    Udag = U.conj().transpose(0, 2, 1)
    vx = Udag @ (cos(kx) * SX - sin(kx) * SZ) @ U
    vy = Udag @ (cos(ky) * SY - sin(ky) * SZ) @ U
    gap = energies[:, 1] - energies[:, 0]
    return -2 * (vx[:, 0, 1] * vy[:, 1, 0]).imag / gap**2 / (2 * pi)


def composite_pulse(x):
    """Inversion by 90x-180y-90x under field errors: Levitt and Freeman, J. Magn. Reson. 33 (1979) 473."""
    detuning, rabi = x[:, 0].reshape(-1, 1, 1), x[:, 1].reshape(-1, 1, 1)
    U = np.eye(2, dtype=complex)
    for angle, phase in [(90, 0), (180, 90), (90, 0)]:
        axis = cos(np.deg2rad(phase)) * SX + sin(np.deg2rad(phase)) * SY
        H = 0.5 * (rabi * axis + detuning * SZ)
        U = linalg.expm(-1j * H * np.deg2rad(angle)) @ U
    return np.abs(U[:, 1, 0]) ** 2


def airy_encircled_energy(x, radius=7.0):
    """Fraction of the light of an Airy pattern inside a circle: Born and Wolf, Principles of Optics, section 8.5."""
    v = np.hypot(x[:, 0], x[:, 1])
    amplitude = np.divide(2 * special.j1(v), v, out=np.ones_like(v), where=v != 0)
    return amplitude**2 * (v <= radius) / (4 * pi)


COATING = [(1.38, 99.6), (2.10 + 0.002j, 131.0), (1.63, 84.4)]  # refractive index, thickness in nm


def coating_reflectance(x):
    """Mean reflectance of a multilayer by characteristic matrices: Born and Wolf, Principles of Optics, section 1.6."""
    wavelength, theta = x

    def admittance(n, pol):
        cos_t = cmath.sqrt(1 - (sin(theta) / n) ** 2)
        return (n * cos_t if pol == "s" else cos_t / n), cos_t

    R = 0
    for pol in "sp":
        M = np.identity(2, dtype=complex)
        for n, d in COATING:
            p, cos_t = admittance(n, pol)
            beta = 2 * pi / wavelength * n * d * cos_t
            M = M.dot([[cmath.cos(beta), -1j * cmath.sin(beta) / p], [-1j * p * cmath.sin(beta), cmath.cos(beta)]])
        p0, ps = admittance(1.0, pol)[0], admittance(1.52, pol)[0]
        B, C = M.dot([1, ps])
        R += 0.5 * abs((p0 * B - C) / (p0 * B + C)) ** 2
    return R * sin(2 * theta) / 300


class Loop:
    def __init__(self, radius, height):
        self.radius, self.centre = radius, np.array([0, 0, height])

    def point(self, t):
        return self.centre + self.radius * np.array([cos(t), sin(t), np.zeros_like(t)]).T

    def tangent(self, t):
        return np.cross([0, 0, 1], self.point(t) - self.centre)


PRIMARY, SECONDARY = Loop(0.10, 0.0), Loop(0.07, 0.04)


def mutual_inductance(x):
    """Neumann's formula for two coaxial loops, in henries: Jackson, Classical Electrodynamics, chapter 5."""
    s, t = x[:, 0], x[:, 1]
    separation = PRIMARY.point(s) - SECONDARY.point(t)
    dl_dot_dl = np.einsum("ij,ij->i", PRIMARY.tangent(s), SECONDARY.tangent(t))
    return mu_0 / (4 * pi) * dl_dot_dl / np.linalg.norm(separation, axis=1)


def coaxial_loops(a, b, d):
    k = sqrt(4 * a * b / ((a + b) ** 2 + d**2))
    return mu_0 * sqrt(a * b) * ((2 / k - k) * special.ellipk(k**2) - 2 / k * special.ellipe(k**2))


def rk4_step(rhs, t, y, dt):
    k1 = rhs(t, y)
    k2 = rhs(t + dt / 2, y + dt / 2 * k1)
    k3 = rhs(t + dt / 2, y + dt / 2 * k2)
    k4 = rhs(t + dt, y + dt * k3)
    return y + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def driven_pendulum(x):
    """Mean energy of an ensemble of damped, driven pendulums: Baker and Gollub, Chaotic Dynamics."""

    def rhs(t, y):
        theta, omega = y
        return np.array([omega, -omega / 2 - sin(theta) + 0.9 * cos(2 / 3 * t)])

    y = x.T.copy()
    times, dt = np.linspace(0, 6, 60, endpoint=False, retstep=True)
    for t in times:
        y = rk4_step(rhs, t, y, dt)
    return 0.5 * y[1] ** 2 + 1 - cos(y[0])


CASES = [
    Case("helium_energy", helium_energy, -(Z_EFF**2), limits=[(0, np.inf), (0, pi), (0, 2 * pi)] * 2),
    Case("stark_element", stark_element, -9 / 2, limits=[(0, np.inf), (0, pi), (0, 2 * pi)]),
    Case("hard_sphere_virial", hard_sphere_virial, 5 * pi**2 / 18, limits=[(-1, 1)] * 6),
    Case("xy_ring", xy_ring, np.sum(special.iv(np.arange(-20, 21), 0.9) ** 8), limits=[(-pi, pi)] * 8),
    Case("chern_number", chern_number, -1.0, limits=[(-pi, pi)] * 2),
    # Computed with product Gauss-Legendre rules of two orders.
    Case(
        "composite_pulse",
        composite_pulse,
        0.95504523338,
        9.6e-10,
        distribution=[stats.norm(0, 0.3), stats.norm(1, 0.1)],
    ),
    Case(
        "airy_encircled_energy",
        airy_encircled_energy,
        1 - special.j0(7) ** 2 - special.j1(7) ** 2,
        limits=[(-7, 7)] * 2,
    ),
    # Computed with product Gauss-Legendre rules of two orders.
    Case(
        "coating_reflectance",
        coating_reflectance,
        0.046730693561,
        4.7e-11,
        limits=[(400, 700), (0, pi / 2)],
        vectorized=False,
    ),
    Case("mutual_inductance", mutual_inductance, coaxial_loops(0.10, 0.07, 0.04), limits=[(0, 2 * pi)] * 2),
    # Computed with product Gauss-Legendre rules of two orders.
    Case(
        "driven_pendulum",
        driven_pendulum,
        1.196679679,
        1.2e-09,
        distribution=[stats.uniform(-1, 2), stats.norm(0, 0.3)],
    ),
]
