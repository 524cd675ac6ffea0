"""NumPy's polynomials give NumPy's bits."""

import numpy as np
import pytest

from gpuint.errors import Untraceable
from tests.compiler.libraries.checks import assert_same, function_of, graph_of, interpreted, plain

RNG = np.random.default_rng(0)
X = np.concatenate([RNG.normal(size=(9, 3)), [[np.nan, np.inf, 0]]])
C = RNG.normal(size=(5, 4, 3))
SCOPE = {
    "np": np,
    "P": np.polynomial,
    "c": C[:, 0, 0],
    "C": C,
    "fit": np.polynomial.Chebyshev.fit(np.arange(9), np.arange(9) ** 0.5, 4),
    "old": np.poly1d([2, 0, -1]),
    "legval": np.polynomial.legendre.legval,
}
KINDS = {
    "Polynomial": "polynomial.poly",
    "Chebyshev": "chebyshev.cheb",
    "Legendre": "legendre.leg",
    "Laguerre": "laguerre.lag",
    "Hermite": "hermite.herm",
    "HermiteE": "hermite_e.herme",
}
OF_EACH_KIND = """
P.{kind}(c, domain=[2, 5])(x) + P.{kind}.basis(1)(x) + P.{kind}([3])(x)
P.{name}val(x[:, 0], C[0]).T + P.{name}val(x, [1, 2, 3]) + P.{name}val(c[:3], x.T) + P.{name}vander(x[:, 0], 2)
P.{name}val2d(x[:, 0], x[:, 1], C[0]) + P.{name}val3d(*x.T, C) + P.{name}grid2d(x[:, 0], 0.5, C[0])
"""
CASES = [
    *(text.format(kind=kind, name=name) for text in OF_EACH_KIND.strip().splitlines() for kind, name in KINDS.items()),
    "fit(x) + fit.deriv(2)(x) + (2 * fit**2 - fit)(x) + fit(fit)(x) + fit.convert(kind=P.Polynomial)(x) + fit.coef[1]",
    "old(x) + old.deriv()(x) + np.poly1d(c)(x) + np.polyval(old, x) + (old * old)(x)",
    "legval([x[:, 0], x[:, 1]], c).T + legval(x[:, :2] > 0, c) + P.legendre.leggauss(2)[0]",
    "P.polynomial.polyvalfromroots(x, c) + P.polyutils.mapdomain(x, [0, 1], [2, 5])",
    "np.piecewise(x, [x > 0], [fit, old])",
]


@pytest.mark.parametrize("text", CASES)
def test_values_are_numpys(text):
    f = function_of(text, SCOPE)
    assert_same(interpreted(f, X), plain(f, X), 0)


def test_one_point_at_a_time():
    f = function_of("fit(float(x[0])) + old(x[1]) + legval(0.3, x) + legval(x[0], [x[1], 2]) + fit(1j * x[2])", SCOPE)
    assert_same(interpreted(f, X[:-1], vectorized=False), plain(f, X[:-1], vectorized=False), 1e-14)


def test_an_object_with_traced_coefficients_is_refused():
    with pytest.raises(Untraceable, match="polyval"):
        graph_of(function_of("P.Polynomial(x)(0.5)", SCOPE), 3, vectorized=False)
