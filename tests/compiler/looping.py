"""Integrands with Python loops, whose trips grow with the number of coordinates."""

import math

import numpy as np

GRID = np.linspace(0.0, 3.0, 21)
SURFACE = 0.2 + 0.05 * np.sin(np.add.outer(np.arange(11.0), GRID))
MIXING = np.array([[0.9, 0.1, 0.0], [-0.1, 0.8, 0.2], [0.05, 0.0, 0.7]])


def heston(z):
    steps = z.shape[1] // 2
    dt, x, v = 1 / steps, np.full(len(z), np.log(100.0)), np.full(len(z), 0.04)
    for i in range(steps):
        z1 = z[:, 2 * i]
        z2, vp = -0.7 * z1 + np.sqrt(0.51) * z[:, 2 * i + 1], np.maximum(v, 0)
        x += (0.03 - 0.5 * vp) * dt + np.sqrt(vp * dt) * z1
        v += 1.5 * (0.04 - vp) * dt + 0.5 * np.sqrt(vp * dt) * z2
    return np.exp(-0.03) * np.maximum(np.exp(x) - 100, 0)


def two_halves(z):
    steps = z.shape[1] // 2
    noise, rate, total = 0.1 * z, 0.03, 0.0
    for i in range(steps):
        rate = rate + (math.sin(i) - rate) / steps + noise[:, i] * math.exp(-i / steps)
        total = total + rate * noise[:, steps + i]
    return total


def backwards(z):
    value = z[:, 0]
    for i in reversed(range(z.shape[1] - 1)):
        value = np.where(value > z[:, i], 0.5 * value, value + z[:, i + 1] * z[:, i * i % 7])
    return value


def runge_kutta(z):
    def slope(y):
        return np.stack([y[:, 1], -y[:, 0]], axis=1)

    y, h = z[:, :2], 2 / z.shape[1]
    for _ in range(z.shape[1] // 2):
        k1 = slope(y)
        k2 = slope(y + h / 2 * k1)
        k3 = slope(y + h / 2 * k2)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))
    return y[:, 0] ** 2


def matrix_steps(z):
    y = z[:, :3].copy()
    for i in range(z.shape[1]):
        y = y @ (MIXING + 0.01 * math.cos(i))
        y[:, 1] += z[:, i]
    return y.sum(axis=1)


def autoregression(z):
    history = [z[:, 0], z[:, 1], z[:, 2]]
    for i in range(3, z.shape[1]):
        history.append(0.5 * history[-1] - 0.2 * history[-3] + z[:, i])
    return history[-1] * history[-2]


def stored_path(z):
    path = np.ones((len(z), z.shape[1] + 1))
    for i in range(z.shape[1]):
        path[:, i + 1] = path[:, i] * (1 + 0.02 * z[:, i]) + 0.001
    return path.max(axis=1) - path[:, 7]


def two_passes(z):
    s, seen = 1.0, []
    for column in z.T:
        s = s * (1 + 0.02 * column) + 0.001
        seen.append(s)
    value = 0.0
    for s in seen[::-1]:
        value = np.maximum(0.99 * value + 0.001, 1 - s)
    return value + np.stack(seen[::10], axis=1).min(axis=1)


def coupons(z):
    s, paid = 1.0, 0.0
    for i in range(z.shape[1]):
        s = s * (1 + 0.02 * z[:, i]) + 0.001
        if i % 5 == 4:
            paid = paid + (s > 1) * 0.97**i
    return paid


def nested(z):
    s, total = 1.0, 0.0
    for block in np.moveaxis(z.reshape(len(z), 4, -1), 1, 0):
        for j in range(block.shape[1]):
            for k in range(2):
                s = s + 0.01 * (k + 1 - s) * block[:, j] * block[:, j] + 0.001 * j
        total = total + np.sqrt(np.abs(s))
    return total


def libor(z):
    count = z.shape[1] // 4
    rates, vols, bank = np.full((len(z), count), 0.05), np.linspace(0.1, 0.2, count), 1.0
    for i in range(count - 1):
        live, vol = rates[:, i + 1 :], vols[: count - i - 1]
        drift = vol * np.cumsum(vol * live / (4 + live), axis=1)
        rates[:, i + 1 :] = live * (1 + 0.25 * (drift - vol * vol / 2) + 0.5 * vol * z[:, i, None])
        bank = bank * (1 + rates[:, i] / 4) + live.max(axis=1) + live @ vol
    return rates.sum(axis=1) / bank


def local_volatility(z):
    s = np.ones(len(z))
    for i in range(z.shape[1]):
        row, cell = i * 10 // z.shape[1], np.clip(np.searchsorted(GRID, s), 0, 20)
        s = s * (1 + 0.05 * (np.interp(s, GRID, SURFACE[row]) + SURFACE[row + 1, cell]) * z[:, i])
    return s


def one_point(z):
    s = top = 1.0
    for i in range(len(z)):
        s *= 1 + 0.02 * z[i] + math.sqrt(1 / s) / 100
        top = max(top, s)
    return top - s


BATCHED = [
    heston,
    two_halves,
    backwards,
    runge_kutta,
    matrix_steps,
    autoregression,
    stored_path,
    two_passes,
    coupons,
    nested,
    libor,
    local_volatility,
]
