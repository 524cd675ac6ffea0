"""SciPy's interpolants give SciPy's values: inside, on the knots, outside, and at NaN."""

import pickle

import numpy as np
import pytest
from scipy import interpolate as ip

import gpuint
from gpuint.compiler.trace.duck import BATCH
from gpuint.engines.cuda import Gpu
from gpuint.errors import Untraceable
from tests.compiler.libraries.checks import (
    assert_same,
    faults,
    function_of,
    graph_of,
    interpreted,
    plain,
    side_by_side,
)
from tests.helpers import assert_covers, compiled

RNG = np.random.default_rng(0)
EVEN, UNEVEN = np.linspace(-1, 2, 25), np.array([-1.0, -0.75, 0.0, 0.125, 0.5, 1.0, 1.75, 2.0])
GRID = RNG.normal(size=(25, 8))
SCOPE = {
    "np": np,
    "ip": ip,
    "e": EVEN,
    "u": UNEVEN,
    "y": GRID[0],
    "grid": GRID,
    "vectors": RNG.normal(size=(8, 2, 3)),
    "cube": RNG.normal(size=(8, 8, 8, 2)),
    "closed": np.append(GRID[0, :-1], GRID[0, 0]),
    "holes": np.where(np.arange(8) == 3, np.nan, GRID[0]),
    "spline": ip.CubicSpline(EVEN, GRID[:, 0]),
    "surface": ip.RectBivariateSpline(EVEN, UNEVEN, GRID),
    "ev": ip.RectBivariateSpline(EVEN, UNEVEN, GRID, kx=1, ky=4).ev,
    "soft": {"bounds_error": False},
}
_KNOTS = np.concatenate([EVEN, UNEVEN, (UNEVEN[1:] + UNEVEN[:-1]) / 2])
_NEAR = np.concatenate([_KNOTS, np.nextafter(_KNOTS, 9), np.nextafter(_KNOTS, -9), RNG.uniform(-1.5, 2.5, 40)])
FINITE = np.stack([RNG.permutation(_NEAR) for _ in range(3)], axis=1)
X = np.concatenate([FINITE, *(np.where(np.eye(3), edge, 0.3) for edge in (np.nan, np.inf, -np.inf))])

KINDS = "linear nearest nearest-up previous next zero slinear quadratic cubic".split()
CASES = [
    *"""
spline(x)
spline(x[:, 0], 1) + spline(x[:, 1], nu=3) + spline(x[:, 2], 4)
spline(x[:, 0], extrapolate=False)
spline.derivative(2)(x[:, 0]) + spline.antiderivative()(x[:, 1]) + spline(0.3) + spline.x[1]
spline([x[:, 0], x[:, 1]]).T
spline(x[:, 0] > 0)
ip.CubicSpline(u, closed, bc_type="periodic")(x)
ip.CubicSpline(u, vectors)(x[:, :2])
ip.CubicSpline(u, vectors.T, axis=2)(x[:, 0]).T
ip.CubicSpline(u, y + 1j * closed)(np.clip(x, -9, 9))
ip.PchipInterpolator(u, y)(x)
ip.Akima1DInterpolator(u, y)(x, 1)
ip.CubicHermiteSpline(u, y, closed)(x)
ip.PPoly(grid[:3, :7], u[::-1])(x)
ip.PPoly(grid[:1, :4], [0, 1, 1, 1.75, 2], extrapolate=False)(x)
ip.PPoly(grid[:2, :1], [0, 1])(x)
ip.PPoly.from_spline(ip.splrep(u, y))(x)
ip.BPoly(grid[:4, :7], u)(np.clip(x, -9, 9)) + ip.BPoly(grid[:4, :7], u, extrapolate=False)(np.clip(x, -9, 9), 2)
ip.make_interp_spline(u, y)(x)
ip.make_interp_spline(e, grid, k=5)(x[:, 0], 2) / 1e4
ip.make_interp_spline(u, y, k=2)(x, 2, extrapolate=False)
ip.make_interp_spline(u, y, k=1)(x, 2)
ip.make_interp_spline(u, closed, bc_type="periodic")(x, 1)
ip.BSpline.basis_element([0, 0.5, 0.5, 1, 2], extrapolate=False)(x)
ip.BSpline(u, y[:7], 0)(x)
ip.interp1d(u, y, fill_value=(-3, 4), **soft)(x)
ip.interp1d(u[::-1], holes, fill_value="extrapolate")(x)
ip.interp1d([0, 1, 1, 2], [0, 1, 5, 7], **soft)(x) + ip.interp1d([0, 1, 1, 2], [[0, 1, 5, 7]], **soft)(x)[0]
ip.interp1d(u, vectors, "cubic", axis=0, fill_value=(vectors[0], [1, 2, 3]), **soft)(x[:, 0])
ip.interp1d(u, y.astype(np.float32), fill_value=0.1, **soft)(x)
ip.UnivariateSpline(e, grid[:, 0], s=3)(x)
ip.InterpolatedUnivariateSpline(u, y, ext="const")(x) + ip.UnivariateSpline(u, y, s=0)(x, ext="zeros")
ip.InterpolatedUnivariateSpline(u, y, ext=3)(np.clip(x, -9, 9), 1)
ip.InterpolatedUnivariateSpline(u, y, ext=1)(np.nan_to_num(x).clip(-9, 9), 3)
ip.splev(np.clip(x, -9, 9), ip.splrep(u, y, k=4), der=2)
ip.splev(x, ip.make_interp_spline(u, y))
np.stack(ip.splev(x[:, 0], ip.splprep([u, y], s=0)[0], ext=3), axis=1)
surface.ev(x[:, 0], x[:, 1])
surface(x, x[:, :1], dx=1, dy=2, grid=False) / 1e3
surface.ev(0.3, x[:, 1]) + surface.ev(x[:, 0], 7) + ev(-1, x[:, 2], dy=1)
surface.ev(x[:, :1], u)
surface.partial_derivative(1, 0)(x[:, 0], x[:, 1], grid=False)
ip.RegularGridInterpolator((e, u), grid, **soft)(x[:, :2])
ip.RegularGridInterpolator((e, u[::-1]), grid, fill_value=None, **soft)((x[:, 0], x[:, 1]))
ip.RegularGridInterpolator((e, u), grid, fill_value=2, **soft)((0.3, x), "nearest")
ip.RegularGridInterpolator((e, u), grid, fill_value=2, **soft)((x[:, 0], 7))
ip.RegularGridInterpolator((u, u, u), cube, fill_value=[1, 2], **soft)(x)
ip.RegularGridInterpolator((u,), holes, "nearest", fill_value=None, **soft)(x[:, 0])
ip.RegularGridInterpolator((u, u), grid[:8] * (1 + 2j), fill_value=0, **soft)(x[:, 1:])
ip.RegularGridInterpolator((u, u), grid[:8], "cubic", fill_value=None, **soft)(np.clip(x[:, :2], -9, 9), nu=(1, 0))
ip.RegularGridInterpolator((u, u), grid[:8], **soft)(x[:, :2], method="slinear")
ip.interpn((e, u), grid, x[:, :2], bounds_error=False, fill_value=0.5)
ip.NdBSpline((e[:12], e[::2]), cube[:, :, 0], (3, 4), extrapolate=False)(x[:, :2], nu=(0, 1))
""".strip().splitlines(),
    *(f"ip.interp1d(u, y, {kind!r}, fill_value=(5, 6), **soft)(x)" for kind in KINDS),
    *(f"ip.interp1d(e, grid.T, {kind!r}, fill_value='extrapolate')(x[:, 0]).T" for kind in KINDS),
]
IN_KERNELS = """
spline(x)
ip.CubicSpline(u, vectors, extrapolate="periodic")(x[:, :2])
ip.interp1d(u, y, "previous", **soft)(x[:, 0])
surface.ev(x[:, 0], x[:, 1]) + surface.ev(0.3, x[:, 2])
ip.RegularGridInterpolator((u, u, u), cube, fill_value=0, **soft)(x)
""".strip().splitlines()


@pytest.mark.parametrize("text", CASES)
def test_values_are_scipys(text):
    f = function_of(text, SCOPE)
    assert_same(interpreted(f, X), plain(f, X), 1e-11)


@pytest.mark.parametrize("device", ["cpu", "emulated", pytest.param("physical", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_kernels_give_those_values(device, dtype, request):
    if device == "emulated":
        request.getfixturevalue("fake_gpu")
    f, x = side_by_side(IN_KERNELS, SCOPE), X.astype(dtype)
    found = compiled(f, x, None if device == "cpu" else Gpu(0))
    assert_same(found, plain(f, x), 1e-12 if dtype is np.float64 else 2e-4)


@pytest.mark.parametrize(
    "text",
    [
        "float(spline(x[0])) + spline(x)[1]",
        "surface(x[0], x[1])[0, 0] + surface(x[0], u)[0] + ev(0.5, x[2])",
        "ip.RegularGridInterpolator((e, u), grid, **soft)([x[0], 0.5])",
        "ip.RegularGridInterpolator((e, u), grid, **soft)((x[0], x[1]))",
        "ip.RegularGridInterpolator((u, u, u), cube, **soft)(x)",
    ],
)
def test_one_point_at_a_time(text):
    f, x = function_of(text, SCOPE), X[-40:]
    assert_same(interpreted(f, x, vectorized=False), plain(f, x, vectorized=False))


@pytest.mark.parametrize(
    "text",
    [
        "ip.interp1d(u - 1.5, y)(x[:, 0])",
        "ip.InterpolatedUnivariateSpline(u - 1.5, y, ext='raise')(x[:, 0])",
        "ip.splev(x[:, 0], ip.splrep(u - 1.5, y), ext=2)",
        "ip.RegularGridInterpolator((e - 1.5, u), grid)(x[:, :2])",
        "ip.interpn((e - 1.5, u), grid, (x[:, 0], 0.5))",
    ],
)
def test_a_point_has_a_fault_where_scipy_raises(text):
    def raises(point):
        try:
            f(point[None])
        except ValueError:
            return True
        return False

    f, x = function_of(text, SCOPE), X[-60:]
    expected = np.array([raises(point) for point in x])
    assert 0 < expected.sum() < len(x)
    np.testing.assert_array_equal(faults(f, x), expected)
    assert_same(interpreted(f, x[~expected]), plain(f, x[~expected]))


def test_points_that_a_mask_leaves_out_have_no_fault():
    table = ip.interp1d(UNEVEN, GRID[0])

    def f(x):
        value, inside = np.zeros_like(x), (x >= -1) & (x <= 2)
        value[inside] = table(x[inside])
        return value

    assert_same(interpreted(f, X), plain(f, X))


@pytest.mark.parametrize("count", [2, 3, 9, 10, 17, BATCH, 10_000])
@pytest.mark.parametrize("spacing", [np.linspace, np.geomspace])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_interval_is_exact_and_takes_few_nodes(count, spacing, dtype):
    knots = spacing(0.1, 7.3, count)
    near = knots.astype(dtype)
    x = np.stack([near, np.nextafter(near, 9), np.nextafter(near, -9)], axis=1)
    table = ip.PPoly(np.arange(count - 1.0)[None], knots)
    np.testing.assert_array_equal(interpreted(table, x), table(x))
    assert len(graph_of(table, 3)[0].nodes) < (50 if spacing is np.linspace else 100)


def test_new_data_of_the_same_shape_is_the_same_structure():
    def structure():
        knots = np.sort(RNG.normal(size=100))
        spline, surface = ip.CubicSpline(knots, RNG.normal(size=100)), ip.RectBivariateSpline(knots, EVEN, values())
        return graph_of(lambda x: spline(x[:, 0]) + surface.ev(RNG.normal(), x[:, 1]), 2)[0].structure()

    def values():
        return np.random.default_rng(RNG.integers(99)).normal(size=(100, 25))

    assert structure() == structure()


def test_a_large_table_is_passed_once_however_often_it_is_read():
    knots = np.geomspace(1, 9, 1000)
    spline = ip.CubicSpline(knots, np.sin(knots))
    once, often = (graph_of(lambda x, n=n: sum(spline(x + k) for k in range(n)), 1)[0] for n in (1, 20))
    assert len(often.captured.data) < 1.1 * len(once.captured.data)


def test_a_table_is_found_wherever_it_is_kept():
    cubic, kept = ip.CubicSpline(EVEN, EVEN**3), []

    class Model:
        def __init__(self):
            self.curves = {"cubic": cubic}

        def f(self, x, other):
            kept.append(built := ip.CubicSpline(EVEN, EVEN**2))
            built.extrapolate = False
            assert isinstance(other, ip.PPoly)
            return self.curves["cubic"](x[:, 0]) + other(x[:, 0]) + built(x[:, 0])

    options = {"n": 2**12, "seed": 1, "engine": "compiled", "method": "qmc"}
    assert_covers(gpuint.integrate(Model().f, [(0, 1)], args=(cubic,), **options), 1 / 4 + 1 / 4 + 1 / 3)
    assert_covers(gpuint.integrate(cubic, [(0, 1)], **options), 1 / 4)
    assert all(np.isnan(pickle.loads(pickle.dumps(spline))(3.0)) for spline in kept)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ip.CubicSpline([0, 1, 2], x, axis=1)(0.5)", "CubicSpline is traced for a table that does not depend"),
        ("ip.BarycentricInterpolator(u, y)(x)", "BarycentricInterpolator is not traced"),
        ("spline.integrate(0, x[:, 0])", "integrate is not traced"),
        ("surface(x[:, 0], 0.5)", "pass grid=False"),
        ("ip.RegularGridInterpolator((e, u), grid, 'pchip')(x[:, :2])", "method='pchip'"),
        ("ip.RegularGridInterpolator((e, u), grid)(x[:, 0])", "batch"),
        ("ip.CubicSpline(u, vectors)(x[x > 0])", "picked by a mask"),
    ],
)
def test_the_rest_is_refused(text, message):
    with pytest.raises(Untraceable, match=message):
        graph_of(function_of(text, SCOPE), 3)
