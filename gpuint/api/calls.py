"""The two calls, and a look at the kernels behind them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from gpuint import checks, units
from gpuint.adapted import Adapted
from gpuint.api.task import task_of
from gpuint.api.tolerances import DEFAULT_RTOL, goal_of
from gpuint.backend import Device
from gpuint.batches import marks
from gpuint.batches.call import Call, solve_batch
from gpuint.compiler.cpu import jit
from gpuint.compiler.cuda.kernel import write_cuda
from gpuint.compiler.program import trace
from gpuint.derivatives.parameters import Parameters
from gpuint.derivatives.runs import differentiate
from gpuint.engines.compiled import whole_plan
from gpuint.errors import IntegrandError, Untraceable
from gpuint.estimation.histogram import Histogram
from gpuint.estimation.job import Task
from gpuint.estimation.state import Goal, Run
from gpuint.maps import parse
from gpuint.maps.base import Domain
from gpuint.methods.base import Method
from gpuint.methods.empty import Empty
from gpuint.methods.names import method_for
from gpuint.result import Result
from gpuint.run.frozen import Frozen
from gpuint.run.schedule import first_job
from gpuint.run.session import Session
from gpuint.storage import FilePath


@dataclass(frozen=True)
class Options:
    """What a call computes, as the user gave it."""

    method: str | Method | Adapted
    args: Sequence[Any]
    n: float | None
    rtol: Any
    atol: Any
    confidence: float
    log: bool
    vectorized: bool
    dtype: Any
    control: tuple[Callable[..., Any], Any] | None
    on_nan: str
    histograms: Sequence[Histogram]
    grad: bool | Sequence[int]
    hessian: bool
    unpack: bool


class _Checked(NamedTuple):
    task: Task
    method: Method
    goal: Goal
    parameters: Parameters | None
    units: units.Units  # of the options


def _checked(f: Callable[..., Any], measure: Domain | parse.Density, options: Options, session: Session) -> _Checked:
    method, n = Frozen(options.method) if isinstance(options.method, Adapted) else method_for(options.method), options.n
    if isinstance(method, Frozen) and all(given is None for given in (n, options.rtol, options.atol)):
        n = method.evaluations  # a tolerance would make the number of points depend on args
    # A rule of a given order has nothing to refine, so no tolerance is assumed for it.
    default = None if getattr(method, "order", None) else DEFAULT_RTOL
    atol, atol_units = units.split("atol", options.atol)
    domain = measure.domain if isinstance(measure, parse.Density) else measure
    empty = domain.volume[0] == 0
    if empty and domain is not measure:
        raise ValueError(f"the density's domain is {domain!r}, which has no volume: widen it.")
    task = task_of(
        f,
        measure,
        args=options.args,
        log=options.log,
        vectorized=options.vectorized,
        unpack=options.unpack,
        dtype=options.dtype,
        control=options.control,
        on_nan=options.on_nan,
        histograms=options.histograms,
        gpu=next(iter(session.gpus), None),
    )
    goal = goal_of(n, options.rtol, atol, options.confidence, default, task.integrand)
    parameters = Parameters.of(options.args, options.grad, options.hessian)
    if parameters and options.log and task.integrand.form.complex:
        raise ValueError("grad is not taken of a complex logarithm: return f itself, and leave out log=True.")
    option_units = {**method.units(task.domain), **atol_units}
    if empty:
        method, goal = Empty(), Goal(goal.n, None, None, goal.confidence)
    units.require_coherent({**task.units(), **option_units})
    return _Checked(task, method, goal, parameters, option_units)


def _solve(f: Callable[..., Any], measure: Domain | parse.Density, options: Options, session: Session) -> Result:
    task, method, goal, parameters, option_units = _checked(f, measure, options, session)
    result = session.run(task, method, goal, stacklevel=4)
    units.warn_dropped({**task.units(), **option_units}, stacklevel=3)  # only now has f shown all its values
    result = differentiate(task, method, goal, session, parameters, result) if parameters else result
    return result._named(task.integrand.form.names)


def _solve_batch(
    f: Callable[..., Any], count: int, marked: Any, parsed: Any, options: Options, session: Session
) -> Result:
    """`parsed` makes a measure of one item's domain."""

    def item(i: int, n: float | None) -> tuple[Any, Options]:
        return parsed(marks.item_of(marked, i)), replace(options, args=marks.args_of(options.args, i), n=n)

    def alone(i: int, n: int | None, own: Session) -> Result:
        return _solve(f, *item(i, n), own)._flat

    if options.histograms:
        raise ValueError("histograms are not filled for a Batch: call once for each item, or leave them out.")
    first = _checked(f, *item(0, options.n), session)
    result = solve_batch(Call(count, marked, options.args, *first[:4], alone), session)
    units.warn_dropped({**first.task.units(), **first.units}, stacklevel=3)
    return replace(result, _by_logarithm=options.log)._named(first.task.integrand.form.names)


def integrate(
    f: Callable[..., Any],
    domain: Any,
    *,
    method: str | Method | Adapted = "auto",
    args: Sequence[Any] = (),
    n: float | None = None,
    rtol: Any = None,
    atol: Any = None,
    timeout: float | None = None,
    confidence: float = 0.95,
    log: bool = False,
    vectorized: bool = True,
    unpack: bool = False,
    seed: Any = None,
    device: Device = "auto",
    engine: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    control: tuple[Callable[..., Any], Any] | None = None,
    on_nan: str = "raise",
    histograms: Sequence[Histogram] = (),
    grad: bool | Sequence[int] = False,
    hessian: bool = False,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | str = "auto",
) -> Result:
    """The integral of f(x) dx over a domain, with a confidence interval.

    With neither `n` nor a tolerance, `rtol` is 1e-3. With a tolerance and no `n`, the run goes on until it is met,
    or until it is plain that 2^40 evaluations would not meet it. A doubt that persists then ends the run at 2^28
    evaluations, or 2^22 if f is not compiled.

    Args:
        f: takes x of shape (n, d), one row a point, and returns shape (n,) or (n, ...): real, complex, integer or
            boolean; or a dict of such arrays. A function marked by `vegas.lbatchintegrand` or
            `vegas.rbatchintegrand` gets its own layout.
        domain: `[(a, b), ...]`, a (d, 2) array, a `Box` or a `Simplex`. A limit may be infinite, or a function of
            the coordinates before it. For one pair `(a, b)`, x has shape (n,). For a dict of pairs, or of lists of
            them, x is a dict.
        method: "auto", "mc", "stratified", "qmc", "lattice", "vegas", "laplace", "miser", "quadrature", "cubature",
            "metropolis", a method object, or an earlier result's `adapted`.
        args: further arguments of f, and of the control if it takes them. A `Batch` among them, or as a limit,
            makes the call many integrals.
        n: the budget of evaluations, training included. With no tolerance, at least half of it is spent. A few dozen
            more check f and its kernel, or a few hundred if its tail is heavy. Up to 7 copies of a point fill out a
            batch, so that f meets few lengths.
        rtol: stop once half the interval is at most max(atol, rtol * abs(value)) in every component. Either may be an
            array or a dict, with a tolerance for each output.
        atol: see `rtol`. There is no hidden `atol`.
        timeout: seconds, after which the best estimate so far is returned. If it is not reached, it changes nothing.
        confidence: of the interval.
        log: f returns the logarithm of the integrand. Nothing then overflows or underflows.
        vectorized: False if f, and the call's other functions, take one point of shape (d,).
        unpack: True if they take one argument an axis, in the domain's order, before `args`. A limit then takes the
            earlier axes. SciPy's `nquad` and `dblquad` have the reverse order.
        seed: an int, `SeedSequence` or `Generator`. By default one is drawn, and recorded in the result.
        device: "auto", "cpu", "cuda", "cuda:1", or a list of GPUs. `GPUINT_DEVICE` sets the default.
        engine: "auto", which compiles f if the run would repay that; "arrays", which calls f on batches; or
            "compiled", which always compiles, and raises where "auto" would fall back.
        dtype: "float32" evaluates in single precision. Sums stay float64.
        threads: on the CPU, at most. By default all cores for a compiled f, and one for any other, which may not be
            thread-safe.
        control: `(g, known_value)`, a control variate. g returns plain values, also under `log`.
        on_nan: "zero" counts NaN as zero, and reports how many as `result.n_nan`.
        histograms: `Histogram` objects to fill in the same pass.
        grad: True for the derivatives by every float or array of floats in `args`, or a tuple of positions there. They
            come from the estimate's points, as `result.grad` and `result.log_grad`. Tolerances apply to the value.
        hessian: also the second derivatives by those, as `result.hess`.
        executor: a `concurrent.futures.Executor` or a Dask `Client` to do the work.
        checkpoint: a file to save to, and to resume from.
        progress: "auto" shows a bar after two seconds, in a terminal or a notebook. Or True or False.

    >>> import numpy as np
    >>> r = integrate(lambda x: np.exp(-np.sum(x**2, axis=1)), [(-1, 1)] * 10, rtol=1e-5, seed=1)
    >>> round(r.value, 2)
    55.27
    """
    options = Options(
        method,
        args,
        n,
        rtol,
        atol,
        confidence,
        log,
        vectorized,
        dtype,
        control,
        on_nan,
        histograms,
        grad,
        hessian,
        unpack,
    )
    session = Session(seed, device, engine, threads, timeout, executor, checkpoint, progress)
    with session.in_time():
        if count := marks.length_of(domain, args):
            return _solve_batch(f, count, domain, parse.region, options, session)
        return _solve(f, parse.region(domain), options, session)


def expect(
    f: Callable[..., Any],
    distribution: Any,
    *,
    method: str | Method | Adapted = "auto",
    args: Sequence[Any] = (),
    n: float | None = None,
    rtol: Any = None,
    atol: Any = None,
    timeout: float | None = None,
    confidence: float = 0.95,
    log: bool = False,
    vectorized: bool = True,
    unpack: bool = False,
    seed: Any = None,
    device: Device = "auto",
    engine: str = "auto",
    dtype: Any = "float64",
    threads: int | None = None,
    control: tuple[Callable[..., Any], Any] | None = None,
    on_nan: str = "raise",
    histograms: Sequence[Histogram] = (),
    grad: bool | Sequence[int] = False,
    hessian: bool = False,
    executor: Any = None,
    checkpoint: FilePath | None = None,
    progress: bool | str = "auto",
) -> Result:
    """E f(X), with a confidence interval. The options are those of `integrate`.

    X follows a `Normal`, `StudentT`, `BrownianMotion` or `Density`; a `scipy.stats` distribution, for which x has
    shape (n,); or a list of independent parts, which lie side by side in the columns of x. For a dict of parts, x is a
    dict. SciPy's may be frozen, as `gamma(3)`; need no parameters, as `rv_histogram(h)`; or be random variables, as
    `2 * Uniform(a=0, b=1) + 1`.

    >>> import numpy as np, gpuint
    >>> r = expect(np.exp, gpuint.Normal(0, std=1), rtol=1e-5, seed=1)
    >>> round(r.value**2, 3)
    2.718
    """
    measure = distribution if isinstance(distribution, parse.Density) else parse.distribution(distribution)
    options = Options(
        method,
        args,
        n,
        rtol,
        atol,
        confidence,
        log,
        vectorized,
        dtype,
        control,
        on_nan,
        histograms,
        grad,
        hessian,
        unpack,
    )
    session = Session(seed, device, engine, threads, timeout, executor, checkpoint, progress)
    with session.in_time():
        if count := marks.length_of(None, args):
            return _solve_batch(f, count, None, lambda _: measure, options, session)
        return _solve(f, measure, options, session)


def kernel_source(
    f: Callable[..., Any], domain: Any, target: str, method: str | Method = "mc", dtype: Any = "float64"
) -> str:
    """The "cuda" or "llvm" text of a method's first kernel, for a domain or a distribution. It needs no device.

    >>> "__global__" in kernel_source(lambda x: x**2, (0, 1), "cuda")
    True
    """
    checks.choice("target", target, ("cuda", "llvm"))
    measure = domain if isinstance(domain, parse.Density) else parse.plain(domain)
    task = task_of(f, measure, dtype=dtype)
    job = first_job(Run(task, goal_of(1 << 20, None, None, 0.95), 0), method_for(method))
    try:
        program = trace(lambda plan, at: whole_plan(task, plan, at), job.plan, task.dtype)
        return write_cuda(program).text if target == "cuda" else jit.source(program, jit.host())[0]
    except Untraceable as error:
        raise IntegrandError(f"f cannot be compiled: {error}.") from error
