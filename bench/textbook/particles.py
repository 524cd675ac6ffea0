"""Physics: particles, nuclei and astrophysics."""

# ruff: noqa: ANN001, ANN201, ANN204, N803, N806

import math

import numpy as np
from scipy import constants, integrate, special
from scipy.interpolate import CubicSpline

from .case import Case

ALPHA = 1 / 137.036
G_FERMI = 1.1663788e-5  # GeV^-2
M_MU = 0.1056584  # GeV
GEV2_TO_NB = 0.3893794e6


def muon_decay(x):
    """Muon width in GeV over the Dalitz plot: Griffiths, Introduction to Elementary Particles, muon decay."""
    E_nu, E_e = x
    if E_nu + E_e < M_MU / 2:
        return 0.0
    msq = 32 * G_FERMI**2 * M_MU**2 * E_nu * (M_MU - 2 * E_nu)
    return msq / (64 * math.pi**3 * M_MU)


PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ZERO, ONE = np.zeros((2, 2)), np.eye(2)
GAMMA = np.array([np.block([[ZERO, ONE], [ONE, ZERO]])] + [np.block([[ZERO, s], [-s, ZERO]]) for s in PAULI])
METRIC = np.diag([1.0, -1.0, -1.0, -1.0])


def slash(p):
    return np.tensordot(p @ METRIC, GAMMA, axes=1)


def lepton_tensor(p1, p2, m):
    a = slash(p1) + m * np.eye(4)
    b = slash(p2) - m * np.eye(4)
    return np.einsum("...ab,mbc,...cd,nda->...mn", a, GAMMA, b, GAMMA, optimize=True)


def ee_to_mumu(x, E=0.25):
    """Cross section in nb with the traces done numerically: Peskin and Schroeder, section 5.1."""
    cos_t, phi = x.T
    sin_t = np.sqrt(1 - cos_t**2)
    k = np.sqrt(E**2 - M_MU**2)
    k1 = np.column_stack([np.full(len(x), E), k * sin_t * np.cos(phi), k * sin_t * np.sin(phi), k * cos_t])
    k2 = k1 * [1, -1, -1, -1]
    s = 4 * E**2
    electron = METRIC @ lepton_tensor(np.array([E, 0, 0, E]), np.array([E, 0, 0, -E]), 0.0) @ METRIC
    muon = lepton_tensor(k1, k2, M_MU)
    msq = (4 * np.pi * ALPHA) ** 2 / (4 * s**2) * np.sum(electron * muon, axis=(1, 2)).real
    return GEV2_TO_NB * msq * (k / E) / (64 * np.pi**2 * s)


def three_jet_rate(x, ycut=0.04, alpha_s=0.118):
    """Leading-order JADE three-jet fraction: Ellis, Stirling and Webber, QCD and Collider Physics, chapter 3."""
    x1, x2 = x[:, 0], x[:, 1]
    x3 = 2 - x1 - x2
    resolved = np.minimum.reduce([1 - x1, 1 - x2, 1 - x3]) > ycut
    weight = np.zeros(len(x))
    x1, x2 = x1[resolved], x2[resolved]
    weight[resolved] = (x1**2 + x2**2) / ((1 - x1) * (1 - x2))
    return 4 / 3 * alpha_s / (2 * np.pi) * weight


def jade_fraction(y, alpha_s):
    log = np.log(y / (1 - y))
    dilog = special.spence(1 - y / (1 - y))
    bracket = (3 - 6 * y) * np.log(y / (1 - 2 * y)) + 2 * log**2 + 2.5 - 6 * y - 4.5 * y**2 + 4 * dilog - np.pi**2 / 3
    return 4 / 3 * alpha_s / (2 * np.pi) * bracket


class FourVector:
    def __init__(self, e, px, py, pz):
        self.e, self.px, self.py, self.pz = e, px, py, pz

    def __sub__(self, other):
        return FourVector(self.e - other.e, self.px - other.px, self.py - other.py, self.pz - other.pz)

    @property
    def pt(self):
        return np.hypot(self.px, self.py)

    @property
    def eta(self):
        return np.arcsinh(self.pz / self.pt)

    def boost_z(self, y):
        ch, sh = np.cosh(y), np.sinh(y)
        return FourVector(ch * self.e + sh * self.pz, self.px, self.py, sh * self.e + ch * self.pz)


class DrellYan:
    """Fiducial pp -> Z -> ll in nb, with toy parton densities: Ellis, Stirling and Webber, chapter 9."""

    MZ, GZ, SW2 = 91.1876, 2.4952, 0.231

    def __init__(self, sqrt_s, pt_min=25.0, eta_max=2.5):
        self.s = sqrt_s**2
        self.cuts = {"pt": pt_min, "eta": eta_max}
        self.quarks = {"u": (2 / 3, 0.5), "d": (-1 / 3, -0.5)}

    def pdf(self, flavour, x):
        sea = 0.15 * x**-1.3 * (1 - x) ** 7
        if flavour.endswith("bar"):
            return sea
        count, b = (2, 3) if flavour == "u" else (1, 4)
        return sea + count * x**-0.5 * (1 - x) ** b / special.beta(0.5, b + 1)

    def coupling(self, charge, t3):
        return (t3 - 2 * charge * self.SW2) ** 2 + t3**2

    def __call__(self, r):
        m, u, cos_t, phi = r.T
        tau = m**2 / self.s
        ymax = -0.5 * np.log(tau)
        y = (2 * u - 1) * ymax
        x1, x2 = np.sqrt(tau) * np.exp(y), np.sqrt(tau) * np.exp(-y)
        pt = m / 2 * np.sqrt(1 - cos_t**2)
        lepton = FourVector(m / 2, pt * np.cos(phi), pt * np.sin(phi), m / 2 * cos_t).boost_z(y)
        antilepton = FourVector(m, 0, 0, 0).boost_z(y) - lepton
        passed = np.ones(len(r), dtype=bool)
        for p in (lepton, antilepton):
            passed &= (p.pt > self.cuts["pt"]) & (abs(p.eta) < self.cuts["eta"])
        lumi = sum(
            self.coupling(*charges)
            * (self.pdf(q, x1) * self.pdf(q + "bar", x2) + self.pdf(q + "bar", x1) * self.pdf(q, x2))
            for q, charges in self.quarks.items()
        )
        chi = m**2 / (m**2 - self.MZ**2 + 1j * self.MZ * self.GZ) / (4 * self.SW2 * (1 - self.SW2))
        dsigma = ALPHA**2 / (12 * m**2) * np.abs(chi) ** 2 * self.coupling(-1, -0.5) * (1 + cos_t**2)
        return GEV2_TO_NB * dsigma * lumi * passed * (2 * m / self.s) * 2 * ymax


N_SLICES, T_EUCLID = 8, 4.0


def action(path, a, mass=1.0):
    S = 0.0
    for j in range(len(path)):
        jp = (j + 1) % len(path)
        S += mass / (2 * a) * (path[jp] - path[j]) ** 2 + a * path[j] ** 2 / 2
    return S


def oscillator_path_integral(x):
    """Euclidean propagator of the harmonic oscillator from 0 to 0: Lepage, Lattice QCD for Novices."""
    a = T_EUCLID / N_SLICES
    path = np.empty(N_SLICES)
    path[0] = 0.0
    path[1:] = x
    return (1 / (2 * math.pi * a)) ** (N_SLICES / 2) * math.exp(-action(path, a))


def lattice_propagator(n, a):
    theta = math.acosh(1 + a**2 / 2)
    return math.sqrt(math.sinh(theta) / (2 * math.pi * a * math.sinh(n * theta)))


S_FACTOR = CubicSpline(
    [0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0],  # MeV
    [0.56, 0.545, 0.53, 0.495, 0.465, 0.41, 0.365, 0.335],  # keV barn
)


def reaction_rate(x, T9=0.3):
    """N_A <sigma v> of 3He + 4He in cm^3/mol/s: Iliadis, Nuclear Physics of Stars, chapter 3."""
    E = x[:, 0]
    mu = 3.016 * 4.0026 / (3.016 + 4.0026)
    two_pi_eta = 0.989534 * 2 * 2 * np.sqrt(mu / E)
    sigma = 1e-3 * S_FACTOR(E) / E * np.exp(-two_pi_eta)
    return 3.7318e10 / np.sqrt(mu) * T9**-1.5 * E * sigma * np.exp(-11.605 * E / T9)


def helm(q, A):
    s, a = 0.9, 0.52
    c = 1.23 * A ** (1 / 3) - 0.6
    rn = np.sqrt(c**2 + 7 / 3 * np.pi**2 * a**2 - 5 * s**2)
    return 3 * special.spherical_jn(1, q * rn) / (q * rn) * np.exp(-((q * s) ** 2) / 2)


def wimp_recoils(x, m_chi=50.0, A=131, v0=220.0, v_earth=232.0, v_esc=544.0):
    """Mean inverse speed times the form factor, over recoil energy: Lewin and Smith, Astropart. Phys. 6 (1996) 87."""
    E_keV, v, cos_t = np.transpose(x)
    m_N = 0.9315 * A
    mu = m_chi * m_N / (m_chi + m_N)
    q = np.sqrt(2 * m_N * E_keV * 1e-6)
    v_min = q / (2 * mu) * constants.c / 1e3
    v_gal2 = v**2 + v_earth**2 + 2 * v * v_earth * cos_t
    z = v_esc / v0
    norm = np.pi**1.5 * v0**3 * (special.erf(z) - 2 * z * np.exp(-z * z) / np.sqrt(np.pi))
    f = np.exp(-v_gal2 / v0**2) / norm
    f[v_gal2 > v_esc**2] = 0
    return 2 * np.pi * v * f * np.heaviside(v - v_min, 0) * helm(q / 0.19733, A) ** 2


def planck(wavelength, T):
    h, c, k = constants.h, constants.c, constants.k
    with np.errstate(over="ignore"):
        return 2 * h * c**2 / wavelength**5 / np.expm1(h * c / (wavelength * k * T))


def limb_darkened_flux(x):
    """Flux of a black body with Eddington limb darkening: Rybicki and Lightman, Radiative Processes, chapter 1."""
    microns, theta = x[:, 0], x[:, 1]
    mu = np.cos(theta)
    intensity = planck(microns * 1e-6, 5772.0) * (2 + 3 * mu) / 5
    return 2 * np.pi * intensity * mu * np.sin(theta) * 1e-6


def comoving_distance(z, Om=0.3, H0=70.0):
    chi, _ = integrate.quad(lambda zp: 1 / math.sqrt(Om * (1 + zp) ** 3 + 1 - Om), 0, z)
    return 299792.458 / H0 * chi


def galaxy_counts(x):
    """Galaxies per square degree to magnitude 22: Schechter, ApJ 203 (1976) 297; Hogg, astro-ph/9905116."""
    z, M = x[0], x[1]
    d_C = comoving_distance(z)
    if M + 5 * math.log10((1 + z) * d_C) + 25 > 22.0:
        return 0.0
    L = 10 ** (0.4 * (-21.2 - M))
    phi = 0.4 * math.log(10) * 5e-3 * L ** (1 - 1.05) * math.exp(-L)
    dV = 299792.458 / 70.0 * d_C**2 / math.sqrt(0.3 * (1 + z) ** 3 + 0.7)
    return phi * dV * math.radians(1) ** 2


def solve_kepler(M, e, tol=1e-12):
    E = M if e < 0.8 else math.pi
    while True:
        step = (E - e * math.sin(E) - M) / (1 - e * math.cos(E))
        E -= step
        if abs(step) < tol:
            return E


def mean_insolation(x):
    """Time average of (a/r)^2, over eccentricities: Murray and Dermott, Solar System Dynamics, chapter 2."""
    M, e = x
    r = 1 - e * math.cos(solve_kepler(M, e))
    return 1 / r**2 / (2 * math.pi)


CASES = [
    Case(
        "muon_decay", muon_decay, G_FERMI**2 * M_MU**5 / (192 * np.pi**3), limits=[(0, M_MU / 2)] * 2, vectorized=False
    ),
    Case(
        "ee_to_mumu",
        ee_to_mumu,
        GEV2_TO_NB
        * 4
        * np.pi
        * ALPHA**2
        / (3 * 0.5**2)
        * np.sqrt(1 - (M_MU / 0.25) ** 2)
        * (1 + 2 * (M_MU / 0.5) ** 2),
        limits=[(-1, 1), (0, 2 * np.pi)],
    ),
    Case("three_jet_rate", three_jet_rate, jade_fraction(0.04, 0.118), limits=[(0, 1)] * 2),
    # Computed: 16 scrambled Sobol replicates of 2^19 points.
    Case("drell_yan", DrellYan(13000.0), 0.374628, 3.8e-05, limits=[(66, 116), (0, 1), (-1, 1), (0, 2 * np.pi)]),
    Case(
        "oscillator_path_integral",
        oscillator_path_integral,
        lattice_propagator(N_SLICES, T_EUCLID / N_SLICES),
        limits=[(-np.inf, np.inf)] * (N_SLICES - 1),
        vectorized=False,
    ),
    # Computed with quad.
    Case("reaction_rate", reaction_rate, 0.0563859318852, 5.6e-12, limits=[(0.001, 1)]),
    # Computed: 16 scrambled Sobol replicates of 2^19 points.
    Case("wimp_recoils", wimp_recoils, 0.02306421, 9.3e-07, limits=[(5, 40), (0, 776), (-1, 1)]),
    Case(
        "limb_darkened_flux",
        limb_darkened_flux,
        0.8 * constants.sigma * 5772.0**4,
        limits=[(0, np.inf), (0, np.pi / 2)],
    ),
    # Computed with nested quad, with the magnitude cut as a limit.
    Case("galaxy_counts", galaxy_counts, 7892.68079692, 7.9e-07, limits=[(0.01, 1.5), (-25, -16)], vectorized=False),
    Case("mean_insolation", mean_insolation, math.asin(0.85), limits=[(0, 2 * np.pi), (0, 0.85)], vectorized=False),
]
