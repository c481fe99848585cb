"""The Lyapunov spectrum, by the QR method of Benettin and of Shimada and Nagashima."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import torch

from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.resume import reopen
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.summary import summarise
from torchcdm.analysis.trail import Trail
from torchcdm.engines import Growth, Solver, Tangent, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.rates import warn_of_coarse_steps
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.errors import integer, number, positive, warn
from torchcdm.fields import System, bind, own_modes
from torchcdm.fields.binding import recheck
from torchcdm.status import Status, warn_of_failures

_BLOCKS = 64
_LONG_BLOCK = 256  # In steps. Each block has a cost, so a run of shorter ones gets half as many.

Observer = Callable[[float, Tangent, Growth], None]


@torch.no_grad()
@own_modes()
def lyapunov_spectrum(
    field: Any,
    x0: Any,
    duration: float,
    *,
    transient: float | None = None,
    k: int | None = None,
    params: Mapping[str, Any] | None = None,
    t0: float | None = None,
    seed: int | None = None,
    resume: Spectrum | None = None,
    progress: bool | None = None,
    **solver: Any,
) -> Spectrum:
    """The k largest Lyapunov exponents along the orbit from each start.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        x0: one state, or a batch. None with `resume`.
        duration: the time, or the number of steps, over which to average.
        transient: the time that comes first and is not counted. A tenth of `duration` by default.
        k: how many exponents; all by default. The cost and the memory grow with k.
        params: a value for each member, of a module's attribute or of a function's keyword.
        t0: the time of `x0`; 0 by default.
        seed: of the first frame, which is random and the same for every member; 0 by default.
        resume: a result to continue for a further `duration`, with its own settings.
        progress: whether to show a bar. By default, only a long run does.
        solver: `method`, `dt`, `rtol`, `atol` and `engine`.

    >>> round(lyapunov_spectrum(lambda x: -2 * x, [1.0], 3).exponents.item(), 5)
    -2.0
    """
    if resume is None:
        system, run = begin(field, x0, duration, transient, k, params, t0, seed, solver)
    else:
        given = {"transient": transient, "k": k, "t0": t0, "seed": seed}
        system, run = reopen(field, x0, duration, resume, params, given, solver)
    spectrum = measure(system, run, duration, progress)
    warn_of_doubts(spectrum)
    return spectrum


def begin(
    field: Any,
    x0: Any,
    duration: float,
    transient: float | None = None,
    k: int | None = None,
    params: Mapping[str, Any] | None = None,
    t0: float | None = None,
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
) -> tuple[System, Run]:
    """Check the arguments of a new run, and set it up. Call under no_grad and `own_modes()`."""
    solver = Solver.parse(options or {})
    duration = positive("duration", duration)
    t0 = 0.0 if t0 is None else number("t0", t0)
    seed = 0 if seed is None else integer("seed", seed, 0)
    if x0 is None:
        raise ValueError("x0 is None, but a new run needs starts. Did you mean to pass resume?")
    system, x = bind(field, x0, t0, params=params)
    transient = default_transient(system, transient, duration)
    k = system.columns(k)
    frames = x.element_size() * system.n * (k + 1) * (4 * len(x) + 20)
    require_memory(frames + 40 * _BLOCKS * len(x) * k, x, k)
    return system, Run.start(system, x, solver, k, t0, seed, transient).resumable(system.discrete)


def default_transient(system: System, transient: float | None, duration: float) -> float:
    """The given transient, checked, or else a tenth of the duration."""
    if transient is None:
        transient = duration // 10 if system.discrete else duration / 10
    return system.span("transient", transient, or_zero=True)


def measure(
    system: System,
    run: Run,
    duration: float,
    progress: bool | None = False,
    *,
    trace: bool = False,
    observe: Observer | None = None,
    tick: Tick | None = None,
) -> Spectrum:
    """Take a run through its transient, if that is still to come, and on for `duration`.

    `observe` sees the time, the state and the growth at the end of each block. `tick` hears the
    fraction done, in place of a bar.
    """
    duration = system.span("duration", duration)
    warm_up = 0.0 if len(run.times) else run.transient
    state, t, whole = run.state, run.t, warm_up + duration
    steps = run.solver.steps(duration, system.discrete) or _BLOCKS * _LONG_BLOCK
    blocks = _BLOCKS if steps >= _BLOCKS * _LONG_BLOCK else min(steps, _BLOCKS // 2)
    edges = [block * steps // blocks * duration / steps for block in range(blocks)] + [duration]
    engine = select_engine(system, Task(trace=trace), run.solver, state, t, whole, stops=blocks)
    legs = [(t + warm_up + start, end - start) for start, end in pairwise(edges)]
    before = run.times if len(run.times) else run.sums.new_zeros(1)
    sums, lost = run.sums.new_empty(len(before) + blocks, *run.lost.shape), run.lost.clone()
    sums[: len(before)] = run.sums
    fresh = sums[len(before) :]
    trail = Trail(system, run, blocks)

    with progress_bar(progress, "Lyapunov spectrum") as show:
        show = tick or show
        if warm_up:
            state, _ = engine.advance(state, t, warm_up, part_of(show, 0, warm_up / whole))
        for part in [slice(i, i + 1) for i in range(blocks)] if observe else [slice(blocks)]:
            start, end = legs[part][0][0], t + warm_up + edges[part.stop]
            report = part_of(show, (start - t) / whole, (end - start) / whole)
            state, growth = trail.follow(engine, state, legs[part], report)
            fresh[part] = growth.logs
            lost += growth.lost.sum(0).cpu()
            report(1)
            if observe is not None:
                observe(end, state, replace(growth, packed=growth.packed[0]))
    for earlier, later in pairwise(sums[len(before) - 1 :]):
        later += earlier

    last = t + whole - system.discrete
    if not state.status.all():
        recheck(system, last, state.x)
        warn_of_coarse_steps(system, run.solver, last, state.x, duration)
    if not system.discrete and (overwhelmed := (lost > 0).any(1).to(state.x.device)).any():
        state = replace(state, status=state.status.where(~overwhelmed, Status.STALLED))
        warn(
            f"One step distorted the frame beyond what {state.x.dtype} can hold, so those members "
            "count as stalled. Rescale the variables to similar sizes, or use a shorter dt."
        )
    times = torch.cat([before, before[-1] + before.new_tensor(edges[1:])])
    ended = replace(run, state=state, times=times, sums=sums, lost=lost * system.discrete)
    ended = replace(ended, fingerprint=trail.fingerprint(ended))
    spectrum = summarise(ended.thinned(), engine.name)
    if system.discrete:
        _warn_of_round_off(spectrum, None if system.plan.clock else float(times[-1]))
    return spectrum


def _warn_of_round_off(spectrum: Spectrum, undriven_steps: float | None) -> None:
    """A map's dtype bounds the contraction that one step resolves, and how long it stays chaotic.

    A rounded orbit on an attractor of dimension D closes after about eps^(−D/2) steps.
    """
    exponents, eps = spectrum.exponents, torch.finfo(spectrum.exponents.dtype).eps
    chaotic = exponents[..., 0] > 3 * spectrum.stderr[..., 0]
    period = eps ** (-spectrum.kaplan_yorke.cpu().double() / 2)
    if undriven_steps and (chaotic.cpu() & (period < undriven_steps)).any():
        warn(
            f"In {exponents.dtype} so long an orbit of this map is likely to fall into a cycle, "
            "which biases its exponents beyond their errors. Use float64, or more and shorter runs."
        )
    floor = math.log(16 * eps)
    if ((exponents - exponents[..., :1] < floor) & exponents.isfinite()).any():
        warn(
            f"Exponents more than {-floor:.0f} below the largest may be round-off in "
            f"{exponents.dtype}: the Jacobian is singular or nearly so, and they may be -inf."
        )


def warn_of_doubts(spectrum: Spectrum) -> None:
    """The warnings that a finished call owes its user."""
    warn_of_failures(spectrum.status)
    if spectrum.exponents.isneginf().any():
        warn(
            "Some exponents are -inf: the Jacobian along the orbit is singular, or so nearly "
            f"that {spectrum.exponents.dtype} cannot tell."
        )
