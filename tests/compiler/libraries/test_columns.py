"""Captured pandas tables give pandas' values, NaN passed over and all."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

from gpuint.errors import Untraceable
from tests.compiler.libraries.checks import assert_same, function_of, graph_of, interpreted, plain

RNG = np.random.default_rng(0)
X = RNG.normal(size=(6, 3))
FRAME = pd.DataFrame(
    {"t": [0.0, 0.5, 2.0], "y": [1.0, -2.0, 0.25], "gap": [1.0, np.nan, 3.0], "k": [2, 0, 5], "group": list("aba")},
    index=[7, 3, 5],
)
SCOPE = {"np": np, "pd": pd, "ip": interpolate, "special": special, "stats": stats, "df": FRAME, "y": FRAME.y}


def check(f, **options):
    assert_same(interpreted(f, X, **options), plain(f, X, **options))


@pytest.mark.parametrize(
    "text",
    """
x * df["y"].values + df.t.to_numpy() + np.asarray(y) + df.loc[3, "y"] + y.iloc[0] + y.mean() + np.log(df.t + 1).values
x @ y + np.dot(x, df.k) + x[:, 0] * len(df) + (x @ df[["t", "y"]].values)[:, 0] + y.dot(x.T) + np.average(x, 1, df.k)
np.interp(x, df.t, y) + ip.CubicSpline(df.t, y)(x) + np.polyval(y, x) + np.where(df.group == "a", x, y)
y.values[(x > 0) * 2] + df.groupby("group").y.mean()["a"] + pd.concat([y, y]).sum() + df[df.k > 0].y.max()
stats.norm.logpdf(y, x[:, :1], 2) + stats.poisson.logpmf(df.k, np.exp(x)) + isinstance(y, pd.Series)
""".strip().splitlines(),
)
def test_in_a_batch(text):
    check(function_of(text, SCOPE))


@pytest.mark.parametrize(
    "text",
    """
np.sum((y - x[0] - x[1] * df.t) ** 2) + (x * y).sum() + sum(-abs(df.k / x)) + np.exp(x[0] * y).prod()
(df.gap * x[0]).sum() + np.mean(df.gap + x) + np.max(df.gap - x) + np.log(y * x).min() + np.prod(np.sqrt(x * y))
np.nan_to_num(np.log(y * y * x[0]).max(), nan=7) + np.isnan((df.gap * x).sum(skipna=False))
((y > x[0]) & (df.k > 0)).sum() + (~(x < y)).mean() + np.where(y * x > 0, df.t, x).sum() + (y * x).dot(y) + y @ (y + x)
special.expit(df[["t", "y"]] @ x[:2]).to_numpy() + df[["t", "k"]].dot(x[1:]).values + np.asarray(y * x)
stats.norm.logpdf(y, x[0] + x[1] * df.t, np.exp(x[2])).sum() + special.logsumexp(y * x[0])
""".strip().splitlines(),
)
def test_one_point_at_a_time(text):
    check(function_of(text, SCOPE), vectorized=False)


def test_a_column_changes_in_place_and_a_table_comes_in_args():
    def f(x, data):
        mean = alias = x[0] * data.t
        mean += data["y"]
        return alias.sum()

    check(f, vectorized=False, args=(FRAME,))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(y * x + y.sort_index()).sum()", "labels differ"),
        ("(y * x).cumsum()", "cumsum"),
        ("np.std(y * x)", "std"),
        ("(y * x)[3]", "getitem"),
        ("np.floor_divide(df.k, x > 0)", "floor_divide"),
        ("df[['t', 'y', 'k']] * x", "DataFrame"),
        ("y.astype('Float64') * x", "Float64"),
        ("df.assign(z=x)", "assign"),
    ],
)
def test_the_rest_is_refused(text, message):
    with pytest.raises(Untraceable, match=f"{message}.*to_numpy"):
        graph_of(function_of(text, SCOPE), 3, vectorized=False)
