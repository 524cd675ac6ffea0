"""Rules for one box, with the null rules that show their errors: sums that are zero for polynomials of low degree."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from gpuint.compiler.primitives import Array

GAUSS_ORDER = 10  # that Kronrod's rule extends to 21 nodes
FEW = 3  # dimensions, beyond which its product has too many
MAX_DIMENSION = 16  # Genz and Malik's rule has over 2^d nodes
SMOOTH = 0.25  # the fall from one pair of null rules to the next that no kink shows (Berntsen and Espelid, 1991)
SAFETY, ROUGH_SAFETY = 2.0, 8.0
GUARD = 1 / 64  # of the gap between a face and the nearest node


class Sums(NamedTuple):
    """For r boxes and m outputs."""

    value: Array  # (r, m)
    errors: Array  # (r, d, m): the part that halving each axis would lessen
    rough: Array  # (r, m): whether f is unlike a polynomial there


class Rule(Protocol):
    """No rule sees a step between its outermost node and a face. So guard nodes, with no weight, stand in that gap."""

    @property
    def nodes(self) -> Array:
        """(k, d), in the unit cube."""

    @property
    def weights(self) -> Array: ...

    def sums(self, values: Array, inner: Array) -> Sums:
        """Of values (r, m, k). `inner`, (r, d, 2), marks the faces that lie inside the domain."""


def kronrod(order: int) -> tuple[Array, Array]:
    """Nodes and weights on [-1, 1]: Gauss's nodes, and the roots of Stieltjes's polynomial between them."""
    t, weights = legendre.leggauss(2 * order)
    basis = legendre.legvander(t, order + 1)
    products = basis[:, : order + 1].T @ (basis * (weights * basis[:, order])[:, None])
    stieltjes = np.append(np.linalg.solve(products[:, :-1], -products[:, -1]), 1)
    roots = legendre.legroots(stieltjes)
    roots -= legendre.legval(roots, stieltjes) / legendre.legval(roots, legendre.legder(stieltjes))
    nodes = np.sort(np.append(roots, legendre.leggauss(order)[0]))
    nodes = (nodes - nodes[::-1]) / 2
    return nodes, np.linalg.solve(legendre.legvander(nodes, 2 * order).T, 2.0 * (np.arange(len(nodes)) == 0))


@dataclass(frozen=True)
class GaussKronrod:
    """On each axis."""

    nodes: Array
    weights: Array
    across: Array  # the weights of all axes but one
    nulls: Array  # (8, k) along an axis: the six highest orthonormal polynomials, and what the two guards show

    @classmethod
    def of(cls, dim: int) -> "GaussKronrod":
        t, weights = kronrod(GAUSS_ORDER)
        gap, root, basis = (1 - t[-1]) / 2, np.sqrt(weights / 2), legendre.legvander(t, len(t) - 1)
        guards = np.array([-1, 1]) * (1 - 2 * GUARD * gap)
        highest = (np.linalg.qr(root[:, None] * basis)[0] * root[:, None]).T[:-7:-1]
        extrapolated = legendre.legvander(guards, len(t) - 1) @ np.linalg.inv(basis)
        nulls = np.block([[highest, np.zeros((6, 2))], [-gap * extrapolated, gap * np.eye(2)]])
        axis, weights = (np.append(t, guards) + 1) / 2, np.append(weights / 2, [0, 0])
        across = np.prod(list(product(weights, repeat=dim - 1)), axis=1)
        return cls(np.array(list(product(axis, repeat=dim))), np.outer(across, weights).ravel(), across, nulls)

    def sums(self, values: Array, inner: Array) -> Sums:
        (count, outputs, _), dim, order = values.shape, self.nodes.shape[1], self.nulls.shape[1]
        mesh = values.reshape(count, outputs, *[order] * dim)
        lines = np.stack([np.moveaxis(mesh, 2 + axis, -1) for axis in range(dim)], axis=1).reshape(-1, order)
        sizes = (np.abs(self.nulls @ lines.T).reshape(-1, len(self.across)) @ self.across).reshape(8, count, dim, -1)
        first, second, third = np.hypot(sizes[0:6:2], sizes[1:6:2])
        hidden = np.sum(sizes[6:] * inner.transpose(2, 0, 1)[..., None], axis=0)
        rough = (first > SMOOTH * second) | (second > SMOOTH * third)
        errors = (
            np.where(rough, ROUGH_SAFETY * np.maximum(first, np.maximum(second / 2, third / 8)), SAFETY * first)
            + hidden
        )
        rough = (rough | (hidden > first)) & (errors >= 0.01 * errors.max(axis=1, keepdims=True))
        return Sums(values @ self.weights, errors, rough.any(axis=1))


@dataclass(frozen=True)
class GenzMalik:
    """Of degree 7, beside one of degree 5 (Genz and Malik, 1980). The first nodes lie on the axes."""

    nodes: Array
    weights: Array
    lesser: Array  # less the weights of degree 5

    REACHES = math.sqrt(9 / 70), math.sqrt(9 / 10), 1 - GUARD * (1 - math.sqrt(9 / 10))

    @classmethod
    def of(cls, dim: int) -> "GenzMalik":
        d, axes, (near, far, guard) = dim, np.eye(dim), cls.REACHES
        signs = list(product((1, -1), repeat=2))
        orbits = [
            (np.zeros((1, d)), (12824 - 9120 * d + 400 * d * d) / 19683, (729 - 950 * d + 50 * d * d) / 729),
            (near * np.vstack([axes, -axes]), 980 / 6561, 245 / 486),
            (far * np.vstack([axes, -axes]), (1820 - 400 * d) / 19683, (265 - 100 * d) / 1458),
            (guard * np.vstack([axes, -axes]), 0, 0),
            (
                far * np.array([a * i + b * j for i, j in combinations(axes, 2) for a, b in signs]),
                200 / 19683,
                25 / 729,
            ),
            (math.sqrt(9 / 19) * np.array(list(product((1, -1), repeat=d))), 6859 / 19683 / 2**d, 0),
        ]
        points, *weights = zip(*orbits, strict=True)
        seventh, fifth = np.repeat(weights, list(map(len, points)), axis=1)
        return cls((np.vstack(points) + 1) / 2, seventh, seventh - fifth)

    def sums(self, values: Array, inner: Array) -> Sums:
        dim, squares = self.nodes.shape[1], np.square(self.REACHES)
        on_axes = values[..., 1 : 1 + 6 * dim].reshape(*values.shape[:2], 3, 2, dim).mean(axis=3)
        bends = (on_axes - values[..., :1, None]) / squares[:, None]
        fourth = np.diff(bends, axis=2) / np.diff(squares)[:, None]  # divided differences in the square of the reach
        hidden = np.abs(fourth[:, :, 1] - fourth[:, :, 0]) * (squares[2] - squares[1]) * (1 - self.REACHES[1])
        error = ROUGH_SAFETY * np.abs(values @ self.lesser) + SAFETY * hidden.sum(axis=2)
        worst = np.argmax(0.01 * np.abs(fourth[:, :, 0]) + hidden, axis=2)
        errors = error[:, None] * (np.arange(dim)[:, None] == worst[:, None])
        return Sums(values @ self.weights, errors, error > 0.01 * np.abs(values).mean(axis=2))


@cache
def rule_for(dim: int) -> Rule:
    return GaussKronrod.of(dim) if dim <= FEW else GenzMalik.of(dim)
