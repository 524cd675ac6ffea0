"""The methods of SciPy's distributions, traced, against SciPy itself."""

import contextlib
import warnings

import mpmath
import numpy as np
import pytest
from scipy import special, stats

import gpuint
from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.trace.families import methods
from gpuint.compiler.trace.families.methods import evaluate
from gpuint.compiler.trace.families.standard import METHODS
from gpuint.compiler.trace.tracer import Tracer
from gpuint.engines.cuda import Gpu
from gpuint.errors import Untraceable
from tests.helpers import assert_covers, compiled
from tools.list_operations import FAMILIES

INF, NAN = np.inf, np.nan
NO_SHAPE = """norm halfnorm cauchy halfcauchy laplace logistic gumbel_r gumbel_l expon rayleigh maxwell uniform"""
POSITIVE = "lognorm exponnorm gamma invgamma chi2 chi weibull_min invweibull pareto lomax invgauss fisk"
# Valid shapes first, then any that are not.
SHAPES = {
    **{name: [()] for name in NO_SHAPE.split()},
    **{name: [(2.5,), (1,), (0.6,), (0,), (-1,), (NAN,)] for name in POSITIVE.split()},
    **{name: [(0.3,), (0,), (-0.4,), (1,), (INF,)] for name in ["genextreme", "genpareto", "skewnorm"]},
    **{name: [(2.5, 4), (1, 1), (0.5, 0.7), (0, 1), (2, -1)] for name in ["beta", "f"]},
    "t": [(4.5,), (1,), (0,)],
    "truncnorm": [(-1, 2), (0, INF), (-INF, -1), (3, 5), (2, 2), (NAN, 1)],
    "loguniform": [(0.5, 4), (1e-3, 1), (0, 1), (2, 1)],
    "triang": [(0.25,), (0,), (1,), (1.5,)],
    "vonmises": [(1.5,), (0,), (-1,)],
    "bernoulli": [(0.3,), (0.5,), (0,), (1,), (1.5,)],
    "binom": [(12, 0.3), (5, 0.5), (4, 0), (4, 1), (0, 0.3), (2.5, 0.3), (3, -1)],
    "betabinom": [(12, 2.5, 0.7), (0, 1, 1), (3, 0, 1)],
    "poisson": [(3.5,), (40,), (0,), (-1,)],
    "nbinom": [(2.5, 0.3), (1, 0.5), (3, 1), (3, 0)],
    "geom": [(0.3,), (1,), (0,)],
    "randint": [(-1, 6), (2, 3), (2, 2), (0.5, 3)],
    "hypergeom": [(21, 7, 12), (9, 7, 6), (5, 7, 2)],
}
POINTS = [-INF, -3.5, -1, -0.3, 0, 0.01, 0.25, 0.9, 1, 2, 3, 4.2, 7, 12, INF, NAN]
SHARES = [-0.1, 0, 1e-5, 0.02, 0.31, 0.5, 0.77, 0.999, 1, 1.1, NAN]


def interpreted(function, *columns):
    """The values of a traced function of these columns, and whether each point is left to NumPy."""
    graph = Graph(np.dtype(float))
    x = Tracer(graph, graph.node("input", (), (len(columns),), graph.real, "x"), 0)
    value = function(*(x[:, i] for i in range(len(columns))))
    inputs = {"x": np.stack(columns, axis=1).astype(float)}
    value, *faults = Interpreter(inputs, {"captured": graph.captured.data}).run([value.node, *graph.faults])
    return value, np.any([np.zeros(len(value), bool), *np.broadcast_arrays(value, *faults)[1:]], axis=0)


@contextlib.contextmanager
def silently():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def with_infinities(shapes):
    return [(*shapes[:i], end, *shapes[i + 1 :]) for i in range(len(shapes)) for end in (INF, -INF)]


def check(family, method, rows, traced_shapes):
    """Each row has a point and the shapes."""
    x, *shapes = np.array(rows, float).T
    moved = {"loc": 1} if hasattr(family, "pmf") else {"loc": -0.5, "scale": 2}
    x = x if method in ("ppf", "isf") else x * moved.get("scale", 1) + moved["loc"]
    with silently():
        if traced_shapes:
            found, left = interpreted(lambda *columns: evaluate(family, method, *columns, **moved), x, *shapes)
        else:
            found, left = interpreted(lambda x: evaluate(family, method, x, *rows[0][1:], **moved), x)
        ordinary = np.isfinite([x, *shapes]).all(axis=0) & ~np.isnan(family.support(*shapes)[0])
        ordinary &= family.name != "hypergeom" or x % 1 == 0
        assert not (left & ordinary).any(), f"{method}{rows[np.argmax(left & ordinary)]} is left to NumPy"
        expected = getattr(family, method)(x[~left], *(shape[~left] for shape in shapes), **moved)
    np.testing.assert_allclose(found[~left], expected, rtol=1e-9, atol=1e-14, err_msg=method)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_method_is_scipys(name):
    family, first = getattr(stats, name), SHAPES[name][0]
    shapes = SHAPES[name] + with_infinities(first) * (name != "randint")
    for method in filter(lambda method: hasattr(family, method), METHODS):
        points = SHARES if method in ("ppf", "isf") else POINTS
        check(family, method, [(x, *each) for each in shapes for x in points], True)
        if first and method not in ("logcdf", "logsf", "isf"):
            check(family, method, [(x, *first) for x in points], False)


def normal_mass(a, b):
    return mpmath.ncdf(-a) - mpmath.ncdf(-b)


def skewed_density(y):
    return 2 * mpmath.npdf(y) * mpmath.ncdf(4 * y)


@pytest.mark.parametrize(
    ("family", "method", "args", "exact"),
    [
        (stats.truncnorm, "logsf", (40.5, 40, 41), lambda: mpmath.log(normal_mass(40.5, 41) / normal_mass(40, 41))),
        (stats.truncnorm, "logcdf", (9, 0, INF), lambda: mpmath.log1p(-2 * mpmath.ncdf(-9))),
        (stats.truncnorm, "isf", (float(2 * mpmath.ncdf(-20)), 0, INF), lambda: 20),
        (
            stats.skewnorm,
            "cdf",
            (-3, 4),
            lambda: mpmath.quad(lambda y: 1e36 * skewed_density(y), [-4, -3.2, -3]) / 1e36,
        ),
        (stats.cauchy, "logpdf", (1e200,), lambda: -mpmath.log(mpmath.pi * (1 + mpmath.mpf(1e200) ** 2))),
        (stats.cauchy, "isf", (1e-200,), lambda: mpmath.cot(mpmath.pi * 1e-200)),
        (stats.binom, "sf", (99, 100, 0.1), lambda: mpmath.mpf(0.1) ** 100),
        (stats.nbinom, "logcdf", (200, 1, 0.5), lambda: -(2.0**-201)),
        (stats.t, "logpdf", (3, 1e17), lambda: mpmath.log(mpmath.npdf(3))),
    ],
)
def test_far_in_a_tail(family, method, args, exact):
    with silently():
        found, left = interpreted(lambda *columns: evaluate(family, method, *columns), *np.array(args)[:, None])
    assert not left.any()
    assert found[0] == pytest.approx(float(exact()), rel=1e-11, abs=0)


@pytest.mark.parametrize("frozen", [stats.poisson(3.5), stats.binom(5, 0.5), stats.nbinom(2, 0.25)])
def test_a_discrete_quantile_undoes_the_cdf(frozen):
    atoms, shapes = np.arange(5.0), np.tile(frozen.args, (5, 1)).T
    with silently():
        by_table, _ = interpreted(lambda q: evaluate(frozen.dist, "ppf", q, *frozen.args), frozen.cdf(atoms))
        by_search, _ = interpreted(lambda *given: evaluate(frozen.dist, "ppf", *given), frozen.cdf(atoms), *shapes)
    assert np.array_equal(by_table, atoms) and np.array_equal(by_search, atoms)


COUNTS, COV = np.array([0, 3, 255], np.uint8), np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
SCOPE = {
    "np": np,
    "stats": stats,
    "special": special,
    "COUNTS": COUNTS,
    "COV": COV,
    "TRUNCATED": stats.truncnorm(-1, 2, loc=0.3),
    "STUDENT": stats.multivariate_t([0, 1, 0], COV, df=4),
    "DICE": stats.multinomial(3, [0.2, 0.3, 0.5]),
}
# Of three numbers between 0 and 1.
BATCHED = """
stats.poisson.logpmf(COUNTS, 9 * x) + stats.bernoulli.logpmf(COUNTS > 1, x) + stats.nbinom.logpmf([1, 2, 5], x, 0.5)
stats.gamma.logpdf(np.float32([0.1, 2, 3]), x) + stats.t(df=1 / x, scale=x).logpdf(x=2) + stats.t.pdf(x, np.inf)
stats.weibull_min.logsf([1, 2, 5], 2, scale=x[:, :1]) + stats.halfcauchy(0, 5).logpdf(x) + TRUNCATED.ppf(q=x)
stats.poisson.ppf(x, 4) + stats.poisson.ppf(x, 30 * x[:, :1]) + stats.binom.pmf((5 * x).astype(int), 4, x)
stats.skewnorm.cdf(x, [-2, 0, 3]) + stats.betabinom.cdf(COUNTS, 7, x, 2) + stats.triang.cdf(0.4, x)
stats.t.cdf(x, 5) + stats.norm.pdf(np.arange(4.0)[:, None, None], x).sum(0) + stats.uniform.pdf(0.5, x[:, :1])
STUDENT.logpdf(x) + stats.multivariate_t(np.ones(3), 2, seed=1).pdf(x) + stats.dirichlet.logpdf(x.T[:2] / 2, [2, 3, 1])
stats.multivariate_normal(cov=COV, allow_singular=True).pdf(x) + stats.multivariate_normal.pdf(x[:, 0], 1, 2)
stats.multivariate_normal.logpdf(x, cov=stats.Covariance.from_precision(COV)) + DICE.pmf((x * 3).astype(int))
stats.multinomial.logpmf(COUNTS, 258, special.softmax(x, axis=1)) + stats.dirichlet_multinomial.pmf([1, 0, 2], x, 3)
""".strip().splitlines()
POINTWISE = """
stats.multivariate_normal.logpdf(COV, x, COV).sum() + stats.multivariate_normal(x, x + 1).pdf([1, 0, 0])
stats.multivariate_t.logpdf([1, 0, 2], x, x[0], df=1 / x[1]) + stats.dirichlet(x).logpdf([0.2, 0.3, 0.5])
stats.multivariate_normal.logpdf([1, 0, 2], x, COV + np.outer(x, x)) + stats.multivariate_t(x, x[0] * COV).pdf(x[::-1])
stats.norm(x[0], x[1]).logcdf(COV).sum() + stats.geom.sf(2, x[2]) + stats.genextreme.isf(x[0], x[1] - 0.5)
""".strip().splitlines()


def assert_compiles(lines, processor=None, vectorized=True):
    terms = ", ".join(f"({line}).reshape({'len(x), ' * vectorized}-1)" for line in lines)
    f = eval(f"lambda x: np.concatenate([{terms}], axis=-1)", SCOPE)
    x = np.random.default_rng(0).uniform(0.02, 0.98, (40, 3))
    found = compiled(f, x, processor, vectorized=vectorized)
    np.testing.assert_allclose(found, f(x) if vectorized else [f(point) for point in x], rtol=1e-10)


def test_as_users_call_them():
    assert_compiles(BATCHED)
    assert_compiles(POINTWISE, vectorized=False)


@pytest.mark.parametrize("device", ["emulated", pytest.param("physical", marks=pytest.mark.gpu)])
def test_a_search_over_sums_in_cuda(device, request):
    if device == "emulated":
        request.getfixturevalue("fake_gpu")
    assert_compiles(["stats.poisson.ppf(x[:, 0], 30 * x[:, 1]) + stats.triang.cdf(0.4, x[:, 2])"], Gpu(0))


def test_an_integrand_runs_on_a_gpus_arrays(fake_gpu):
    def f(x):
        return stats.halfcauchy.pdf(x[:, 0], scale=np.array(2)) * stats.triang(0.3).pdf(x[:, 1])

    result = gpuint.integrate(f, [(0, 2), (0, 1)], method="mc", n=2**12, seed=1, engine="arrays", device="cuda")
    assert_covers(result, 0.5)
    assert "host" not in result.explain()


def test_scipys_formula_is_read_and_not_remembered(monkeypatch):
    monkeypatch.setattr(type(stats.lomax), "_pdf", lambda self, x, c: c * np.exp(-c * x))
    found, _ = interpreted(lambda x: evaluate(stats.lomax, "pdf", x, 2), np.array([-1, 0.5]))
    np.testing.assert_allclose(found, [0, 2 / np.e])


@pytest.mark.parametrize(
    "formula",
    [
        lambda self, x, c: x / np.max(x),
        lambda self, x, c: x * x[0],
        lambda self, x, c: x / x.size,
        lambda self, x, c: x if np.all(c > 1) else 2 * x,
        lambda self, x, c: x * np.array([1, 2]),
        lambda self, x, c, new_argument: x,
        None,
    ],
)
def test_a_formula_that_sees_other_points_or_is_gone_is_refused(formula, monkeypatch):
    monkeypatch.setattr(type(stats.lomax), "_pdf", formula)
    with pytest.raises(Untraceable, match=r"lomax\.pdf has no kernel"):
        interpreted(lambda x: evaluate(stats.lomax, "pdf", x, 2), np.ones(2))


def test_a_scipy_with_other_values_beyond_the_support_is_refused(monkeypatch):
    pdf = stats.rv_continuous.pdf
    monkeypatch.setattr(stats.rv_continuous, "pdf", lambda *args, **kwargs: np.nan_to_num(pdf(*args, **kwargs)))
    monkeypatch.setattr(methods, "_follows_scipy", methods._follows_scipy.__wrapped__)
    with pytest.raises(Untraceable, match="this version of SciPy"):
        interpreted(lambda x: evaluate(stats.norm, "pdf", x), np.ones(2))
