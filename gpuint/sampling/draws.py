"""`sample`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from gpuint import backend, checks, deadline, units
from gpuint.api.task import task_of
from gpuint.api.tolerances import goal_of
from gpuint.backend import Device
from gpuint.compiler.primitives import Array
from gpuint.diagnostics.cross_checks import falls_short
from gpuint.errors import ReliabilityWarning
from gpuint.estimation.job import Task
from gpuint.estimation.samplers import SobolSampler
from gpuint.estimation.state import Run, Steps, together
from gpuint.maps import parse
from gpuint.maps.base import Direct, Domain, Transform
from gpuint.maps.proposals import Mixture
from gpuint.methods.auto import Auto
from gpuint.methods.importance import check_cover
from gpuint.methods.laplace import fit_modes
from gpuint.methods.laplace.modes import NoMode
from gpuint.methods.metropolis import MAX_RHAT, MAX_WARM_UP, Chains, unmixed
from gpuint.methods.vegas.training import Trainer
from gpuint.run import watchdog
from gpuint.run.session import Session
from gpuint.sampling.adaptive import adaptive_rejection, range_of
from gpuint.sampling.rejection import MAX_PROPOSALS, TooFewAccepted, reject

_TRAINING = 1 << 20  # the budget that is planned for the envelope's grid


def _envelope(run: Run) -> Steps[Transform]:
    """A VEGAS grid or a Laplace fit: of those that see all the mass, the one whose largest weight is smallest."""
    trainer = Trainer.uniform(Direct(), run.task.domain.dim)
    trainer.plan(_TRAINING)
    while (yield from trainer.train(run)):
        pass
    transforms: list[Transform] = [Direct(), trainer.transform(run)]
    try:
        fit = fit_modes(run, math.inf)
        transforms += fit.transforms if len(fit.transforms) == 1 else []
    except NoMode:
        pass  # the grid needs no mode
    pilots = [SobolSampler(transform=transform) for transform in transforms]
    yield from together(pilot.grow(run, 1 << 14, 1 << 14) for pilot in pilots)
    estimates = [pilot.estimate for pilot in pilots if pilot.estimate]
    with np.errstate(all="ignore"):
        excess = [
            math.inf if falls_short(e, estimates) else np.nan_to_num(e.peaks[0, 0] / abs(e.mean[0]), nan=math.inf)
            for e in estimates
        ]
    return transforms[int(np.argmin(excess))]


def _by_rejection(run: Run, size: int, proposal: Domain | None, bound: float | None, most: float) -> Steps[Array]:
    if proposal is None:
        return (yield from reject(run, (yield from _envelope(run)), size, most=most))
    channels = (proposal,)
    transform = Mixture(channels, 0, np.zeros(1), check_cover(run, channels))
    log_bound = None if bound is None else math.log(checks.number("bound", bound)) - run.task.domain.log_volume()
    return (yield from reject(run, transform, size, log_bound))


def _by_chains(run: Run, size: int) -> Steps[Array]:
    """Each chain gives a draw every few times its correlation time, which the spread between chains measures."""
    chains, dim = Chains.scattered(run, min(max(size, 256), 4096)), run.task.domain.dim
    while (yield from chains.warm_up(run, MAX_WARM_UP * dim)):
        pass
    tally = yield from chains.walk(run, 64 * (dim + 2))
    while tally.rhat() > MAX_RHAT - 0.02 and tally.steps < MAX_WARM_UP * dim:
        tally = yield from chains.walk(run, 4 * tally.steps)
    rhat, draws = tally.rhat(), []
    for message in unmixed(rhat):
        warnings.warn(message, ReliabilityWarning, stacklevel=5)
    gap = math.ceil(3 * tally.steps * (rhat**2 - 1)) if rhat <= MAX_RHAT else 64
    for _ in range(-(-size // len(chains.states))):
        yield from chains.walk(run, max(gap, 1))
        draws.append(chains.points(run))
    return np.concatenate(draws)[:size]


def _nothing(x: Array) -> Array:
    """An integrand for chains that only walk. On a domain with names, x is a dict."""
    return np.zeros(len(next(iter(x.values())) if isinstance(x, dict) else x))


def _answer(session: Session, task: Task, steps: Any) -> Array:
    driver = session.driver(task, Auto(), goal_of(None, None, None, 0.95, default=None))
    with closing(driver.workers):
        return driver.complete(steps(driver.run))


@contextmanager
def _in_time(session: Session, size: int) -> Iterator[None]:
    """An integral that is cut short has an estimate to return. Fewer draws than were asked for are no answer."""
    end = session.began + (session.timeout or math.inf)
    try:
        with watchdog.watching(session.timeout and end, watchdog.PATIENCE_AT_FIRST), deadline.until(end):
            yield
    except deadline.OutOfTime:
        deadline.check()  # the time may be that of a call around this one
        raise TimeoutError(
            f"timeout is {session.timeout} s, which passed before {size:,} draws were made: raise it, or lower size."
        ) from None


def _require_host(device: Device, engine: str) -> None:
    if engine == "compiled" or any(name.startswith("cuda") for name in backend.names(device)):
        given = 'engine is "compiled"' if engine == "compiled" else f"device is {device!r}"
        raise ValueError(f'{given}, but method="ars" runs in NumPy on the host: omit it, or use method="rejection".')


def sample(
    density: parse.Density,
    size: int,
    method: str = "auto",
    seed: Any = None,
    *,
    proposal: Any = None,
    bound: float | None = None,
    device: Device = "auto",
    engine: str = "auto",
    timeout: float | None = None,
) -> Array:
    """Unweighted draws from a `Density`, as an array of shape (size, d).

    Args:
        density: known up to a constant.
        size: how many.
        method: "rejection" gives independent draws under an envelope that VEGAS or a Laplace fit adapts. If a point
            lands above it, the envelope rises and earlier draws are thinned to match. "metropolis" gives nearly
            independent draws from many chains, and warns if they have not mixed. "auto" is rejection unless that
            accepts less than one proposal in 10,000. "ars" is adaptive rejection, for a log-concave density of one
            variable: chords of log_density bound it below, and their extensions above, so that few of the independent
            draws need its value. It runs on the host, and raises ValueError if any values are not concave.
        seed: as in `integrate`.
        proposal: a distribution to reject from, in place of the adapted one.
        bound: M such that exp(log_density(x)) <= M * proposal.pdf(x). A point above it raises ValueError.
        device: as in `integrate`.
        engine: as in `integrate`.
        timeout: seconds, after which TimeoutError is raised. If it is not reached, it changes nothing.

    >>> import gpuint
    >>> x = sample(gpuint.Density(lambda x: np.log(x), (0, 1)), 10_000, seed=1)
    >>> x.shape, round(float(x.mean()), 1)
    ((10000, 1), 0.7)
    >>> x = sample(gpuint.Density(lambda x: 2 * np.log(x) - x, (0, np.inf)), 100_000, method="ars", seed=1)
    >>> round(float(x.mean()), 1)
    3.0
    """
    if not isinstance(density, parse.Density):
        raise TypeError(f"density is {density!r}: pass a Density(log_density, domain).")
    checks.choice("method", method, ("auto", "rejection", "metropolis", "ars"))
    size, width = checks.whole("size", size, 0, 1 << 30), math.prod(density.domain.shape)
    if (bound is not None and proposal is None) or (proposal is not None and method in ("metropolis", "ars")):
        raise ValueError('bound needs a proposal, and a proposal needs method="rejection".')
    if method == "ars":
        _require_host(device, engine)
        low, high = range_of(density.domain)
    session = Session(seed, device, engine, timeout=timeout, progress=False)
    gpu = next(iter(session.gpus), None)
    with _in_time(session, size):
        chained = task_of(_nothing, density, gpu=gpu)
        proposal = None if proposal is None else parse.distribution(proposal, "proposal")
        bound, bound_units = units.split("bound", bound)
        proposal_units = {} if proposal is None else units.labelled("the proposal", proposal.units())
        units.warn_dropped({**chained.units(), **proposal_units, **bound_units}, stacklevel=2)
        if size == 0:
            return np.empty((0, width))
        if method != "metropolis":
            task = task_of(density.log_density, density.domain, log=True, gpu=gpu)
            task.integrand.f.name = "log_density"
            if method == "ars":
                return adaptive_rejection(task, low, high, size, np.random.default_rng(session.seed))[:, None]
            patient = method == "rejection" or proposal is not None
            try:
                most = MAX_PROPOSALS if patient else 10_000 * size
                draws = _answer(session, task, lambda run: _by_rejection(run, size, proposal, bound, most))
                return draws.reshape(size, width)
            except TooFewAccepted:
                if patient:
                    raise
        return _answer(session, chained, lambda run: _by_chains(run, size)).reshape(size, width)
