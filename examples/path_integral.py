"""The harmonic oscillator's ground-state energy, from a path integral on a lattice in imaginary time."""

import numpy as np

import gpuint

steps, a = 16, 0.5


def minus_action(x: np.ndarray) -> np.ndarray:
    return -np.sum((np.roll(x, -1, axis=1) - x) ** 2 / (2 * a) + a * x**2 / 2, axis=1)


# The trace of exp(-HT) is about exp(-E0 T).
space = [(-np.inf, np.inf)] * steps
trace = gpuint.integrate(minus_action, space, log=True, rtol=1e-4, seed=1)
log_trace = trace.log_value - steps / 2 * np.log(2 * np.pi * a)
print(f"from the trace:      E0 = {-log_trace / (steps * a):.5f}")

# By the virial theorem it is also the mean of x^2.
virial = gpuint.expect(lambda x: np.mean(x**2, axis=1), gpuint.Density(minus_action, space), seed=1)
print(f"from the mean square: E0 = {virial.value:.4f}; both tend to 1/2 as the lattice gets finer")

modes = 2 - 2 * np.cos(2 * np.pi * np.arange(steps) / steps) + a**2  # the lattice's exact solution
assert abs(log_trace + np.log(modes).sum() / 2) < 6 * trace.log_stderr
assert abs(virial.value - np.mean(a / modes)) < 6 * virial.stderr
