"""Small matrices that depend on the point give LAPACK's values, and a fault wherever it raises."""

import numpy as np
import pytest
from scipy import linalg

import gpuint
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
from tests.helpers import compiled

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 128))


def real(x, n):
    return x[..., : n * n].reshape(*x.shape[:-1], n, n)


def both(x, n):
    return real(x, n) + 1j * real(x[..., 64:], n)


def positive(a):
    return a @ a.conj().mT + np.eye(a.shape[-1])


SCOPE = {"np": np, "la": np.linalg, "sl": linalg, "real": real, "both": both, "positive": positive}
SCOPE |= {"A": RNG.normal(size=(12, 12)), "C": both(RNG.normal(size=128), 3)}


def check(text, x=X, tolerance=1e-10, **options):
    f = function_of(text, SCOPE)
    assert_same(interpreted(f, x, **options), plain(f, x, **options), tolerance)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 8])
@pytest.mark.parametrize("kind", ["real", "both"])
def test_each_function_at_each_order(kind, order):
    a = f"{kind}(x, {order})"
    check(f"la.solve({a}, x[:, -{order}:, None]) + la.inv({a})")
    check(f"np.stack([la.det({a}), *la.slogdet({a})], 1)")
    check(f"la.cholesky(np.where(np.tri({order}), positive({a}), {a}))")
    check(f"la.eigvalsh({a})", tolerance=1e-13)


@pytest.mark.parametrize(
    "text",
    """
la.solve(real(x, 3), [1, 2j, 3]) + la.solve(C, x[:, :3].T).T + la.solve(a=C.real, b=both(x, 3))[..., 0]
la.solve(A, x[:, :12].T).T + sl.solve(positive(A), x[:, :12].T, assume_a="pos").T
sl.cho_solve(sl.cho_factor(positive(A)), x[:, :12].T).T + sl.solve_triangular(A, x[:, :12].T, "T", True, True).T
sum(la.matrix_power(a, n) for n in (-2, 0, 1, 5) for a in (both(x, 2), real(x, 2) + 0))
la.solve(np.stack([C, C.T]), real(x, 3)[:, None])
la.inv(x[:, :24].reshape(-1, 2, 3, 2, 2)) + la.inv(x[:, :4].T.reshape(2, 2, -1).T)[:, None, None]
la.eigvalsh(x[:, :18].reshape(-1, 2, 3, 3), "U") + la.eigh(both(x, 3), UPLO="u").eigenvalues[:, None]
la.cholesky(np.tri(3).T * positive(both(x, 3)), upper=True)
la.det((real(x, 4) * 2).astype(int)) + la.det(real(x, 3) > 0) + la.slogdet(real(x, 2)).logabsdet
la.inv(real(x, 3) * np.eye(3)[::-1]) + la.inv(real(x, 3) * (1 - np.eye(3)))
la.solve(real(x, 3) * [[1], [1e-30], [1e30]] * [1e-40, 1, 1e40], [1, 1e-30, 1e30]) * [1e-40, 1, 1e40]
la.eigvalsh(both(x, 4) * 1e200) / 1e200 + la.eigvalsh(both(x, 4) * 1e-200) * 1e200 + la.eigvalsh(real(x, 4) * 0)
la.eigvalsh(np.sign(real(x, 6)) * (real(x, 6) > 0.5)) + la.eigvalsh(x[:, :6, None] * x[:, None, :6])
np.log(la.eigvalsh(positive(real(x, 3)) * [[1, 1, 0], [1, 1, 0], [0, 0, 1e-40]]))
""".strip().splitlines(),
)
def test_stacks_plain_operands_and_hard_matrices(text):
    check(text)


@pytest.mark.parametrize(
    "text",
    """
la.solve([[x[0], 1], [x[1], x[2]]], [x[3], 2]) + la.det([[x[0], 1], [2, x[1]]]) + la.eigh([[x[0], 1], [1, 0]])[0]
sl.solve(both(x, 3), x[:3]) + sl.inv(real(x, 3)) + sl.det(both(x, 3)) + sl.eigvalsh(both(x, 3), lower=False)
sl.solve(np.tri(3) * positive(both(x, 3)), C, lower=True, assume_a="pos")
sl.cholesky(positive(both(x, 3))) + sl.cholesky(positive(both(x, 3)), lower=True, check_finite=False)
sl.cho_solve(sl.cho_factor(positive(both(x, 3))), C) + sl.cho_solve(sl.cho_factor(positive(real(x, 3)), True), x[:3])
np.stack([sl.solve_triangular(both(x, 3), C, trans, lower) for trans in (0, "T", 2) for lower in (True, False)])
sl.solve_triangular(real(x, 4), x[-4:], unit_diagonal=True) + sl.solve_triangular(C, x[:3], "C")[0]
sl.eigh(real(x, 3))[0] + sl.eigh(real(x, 3), lower=False, eigvals_only=True)
""".strip().splitlines(),
)
def test_one_point_at_a_time(text):
    check(text, vectorized=False)


@pytest.mark.parametrize("device", ["cpu", "emulated", pytest.param("physical", marks=pytest.mark.gpu)])
def test_kernels_give_those_values(device, request):
    if device == "emulated":
        request.getfixturevalue("fake_gpu")
    texts = [
        "la.inv(real(x, 3))",
        "abs(la.det(both(x, 2)))",
        "la.eigvalsh(both(x, 3))",
        "la.cholesky(positive(real(x, 2)))",
    ]
    f, x = side_by_side(texts, SCOPE), X[:, :73]
    assert_same(compiled(f, x, None if device == "cpu" else Gpu(0)), plain(f, x), 1e-11)


def test_single_precision():
    f = side_by_side(["la.inv(positive(real(x, 4)))", "la.eigvalsh(both(x, 5) * 1e-25) * 1e25"], SCOPE)
    assert_same(interpreted(f, X.astype(np.float32)), plain(f, X), 1e-4)


@pytest.mark.parametrize("text", ["la.inv(real(x, 3))", "la.cholesky(real(x, 3))", "sl.cholesky(real(x, 3))"])
def test_a_point_has_a_fault_wherever_lapack_raises(text):
    def raises(point):
        try:
            f(point)
        except ValueError:  # of which LinAlgError is a kind
            return True
        return False

    roots = RNG.integers(-2, 3, (600, 3, 3)) / 10
    f, x = function_of(text, SCOPE), (roots @ roots.mT - (RNG.random((600, 1, 1)) < 0.2)).reshape(-1, 9)
    x[:9] = np.where(np.eye(9), np.inf, np.eye(3).ravel())
    raised, found = np.array([raises(point) for point in x]), faults(f, x, vectorized=False)
    assert raised.sum() > 50
    assert found[raised].all()
    assert (np.linalg.cond(real(x[9:][(found & ~raised)[9:]], 3)) > 1e14).all()


def test_a_determinant_that_underflows_on_the_way_is_left_to_numpy():
    x = np.array([[1e-200, 1e-200, 1e300], [1e-200, 1e-200, 0.5], [0, 5, 5]])
    assert faults(lambda x: np.linalg.det(x[:, None] * np.eye(3)), x).tolist() == [True, False, False]


def test_an_indefinite_matrix_ends_the_call_unless_a_mask_leaves_it_out():
    def root(x):
        return np.linalg.cholesky(x[:, :, None] - 0.001)[:, 0, 0]

    def masked(x):
        value, inside = np.zeros(len(x)), x[:, 0] > 0.001
        value[inside] = root(x[inside])
        return value

    with pytest.raises(np.linalg.LinAlgError):
        gpuint.integrate(lambda x: root(x[:, :1]), [(0, 1)] * 2, n=2**18, method="mc", seed=1, engine="compiled")
    assert_same(interpreted(masked, X[:, :1]), plain(masked, X[:, :1]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("la.inv(real(x, 9))", "up to 8 by 8, and this one is 9 by 9"),
        ("la.inv(x[:, :2])", "batch"),
        ("la.solve(real(x, 2), x[:, :2])", "batch"),
        ("la.solve(np.eye(2), x[:, :2])", "batch"),
        ("abs(la.eigh(real(x, 2))[1])", "eigenvectors"),
        ("real(x, 2) @ la.eigh(real(x, 2))[1]", "eigenvectors"),
        ("la.eigh(real(x, 2))[1][:, 0]", "eigenvectors"),
        ("sl.solve(A, x[:, :12].T, assume_a='sym')", "assume_a='sym'"),
        ("sl.solve(A, x[:, :12].T, transposed=True)", "transposed="),
    ],
)
def test_the_rest_is_refused(text, message):
    with pytest.raises(Untraceable, match=message):
        graph_of(function_of(text, SCOPE), 128)
