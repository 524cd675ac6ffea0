"""A program's values by the interpreter, and by a kernel."""

import numpy as np

import gpuint
from gpuint.api.task import task_of
from gpuint.backend import to_host
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.outputs import Kept, Layout
from gpuint.compiler.primitives import Index, unfold
from gpuint.compiler.program import Program, Sink
from gpuint.engines.compiled import Programs
from gpuint.maps import parse
from tests.helpers import cube, quietly

STREAM, START, STOP = 0, 3, 70


def interpreted(program, given, nodes, start=START, stop=STOP):
    at = Index.of(np.full(stop - start, STREAM), np.arange(start, stop))
    with np.errstate(all="ignore"):
        values = Interpreter(vars(at), {"captured": program.graph.captured.data, "given": given}).run(nodes)
    return [np.broadcast_to(value, (stop - start, *node.shape)) for node, value in zip(nodes, values, strict=True)]


def by_kernel(program, given, nodes, processor):
    sinks = tuple(Sink(Kept, str(k), (node,)) for k, node in enumerate(nodes))
    layout = Layout({str(k): Kept(np.empty((1, *node.shape), node.dtype)) for k, node in enumerate(nodes)})
    kept = processor.load(Program(program.graph, sinks, layout)).kept(given, np.array([[STREAM, START, STOP]]))
    return [to_host(kept[sink.name]) for sink in sinks]


def path(z):
    rate = np.exp(np.cumsum(0.1 * z, axis=1))
    return np.sum(np.cumprod(1 / (1 + np.arctan(rate)), axis=1) * (z @ np.tri(z.shape[1])), axis=1)


def bump(x):
    return np.exp(-3 * np.sum((x - 0.4) ** 2, axis=1))


OPTIONS = {"seed": 1, "engine": "compiled", "device": "cpu"}


def mc():
    gpuint.expect(path, gpuint.Normal.standard(21), method="mc", n=999, **OPTIONS)


def qmc():
    gpuint.expect(path, gpuint.BrownianMotion(np.arange(1, 10)), method="qmc", n=1 << 13, **OPTIONS)


def vegas():
    gpuint.integrate(bump, cube(3), method="vegas", n=1 << 15, **OPTIONS)


def metropolis():
    gpuint.expect(bump, gpuint.Density(bump, cube(2)), method=gpuint.Metropolis(chains=256), n=1 << 17, **OPTIONS)


def recurrence():
    def function(task, x, at):
        def step(dot, b):
            return np.tanh(dot + b), np.exp(-dot * dot)

        return {"total": Kept(unfold(step, np.tri(5, k=-1) / 3, at.lane.astype(float)[:, None] * x))}

    Programs(task_of(np.exp, parse.plain((0, 1))), function)(np.linspace(-0.1, 0.1, 5))


# Each call, and a kind of node that it is here for.
CALLS = {mc: "grouped", qmc: "table", vegas: "view", metropolis: "loop", recurrence: "unfold"}


def assert_kernels_agree_with_the_interpreter(call, processor, monkeypatch):
    """On all that goes into the sums of each program of a call."""
    programs, traced = {}, Programs.__call__

    def recorded(self, plan):
        found = traced(self, plan)
        programs[found.program] = found.given
        return found

    with monkeypatch.context() as patch, quietly():
        patch.setattr(Programs, "__call__", recorded)
        call()
    assert any(node.op == CALLS[call] for program in programs for node in program.graph.nodes)
    for program, given in programs.items():
        nodes = list(dict.fromkeys(node for sink in program.sinks for node in sink.args))
        found, expected = by_kernel(program, given, nodes, processor), interpreted(program, given, nodes)
        for a, b in zip(found, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12 * np.abs(b[np.isfinite(b)]).max(initial=0))
