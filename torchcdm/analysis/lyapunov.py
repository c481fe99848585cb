"""The Lyapunov spectrum, by the QR method of Benettin and of Shimada and Nagashima."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.resume import reopen
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.summary import summarise
from torchcdm.analysis.trail import take_fingerprint
from torchcdm.audit import (
    SAMPLED_MEMBERS,
    Doubt,
    Estimates,
    RecordedRun,
    audit_estimates,
    audit_spectrum,
    require_countable_step,
)
from torchcdm.engines import Growth, Tangent, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.tangent import Leg, Tick, part_of
from torchcdm.errors import integer, number, positive, warn
from torchcdm.fields import System, bind, own_modes
from torchcdm.fields.binding import recheck
from torchcdm.methods import Solver
from torchcdm.status import Status, warn_of_failures

_BLOCKS = 64
_LONG_BLOCK = 256  # In steps. Each block has a cost, so a run of shorter ones gets half as many.
# The state is recorded after every block if all of them fit in so many bytes, and otherwise as
# often as does, but no fewer times than this.
_RECORD_BYTES, _FEWEST_RECORDS = 2**24, 8


@dataclass(frozen=True)
class Measurement:
    """A spectrum, with the evidence behind it."""

    spectrum: Spectrum
    record: RecordedRun
    growth: Growth  # In each block.
    sums: Tensor  # (blocks, B, k), the log growth so far in this call, by falling exponent.
    doubts: list[Doubt]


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
    spectrum = measure(system, run, duration, progress).spectrum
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
    run = Run.start(system, x, solver, k, t0, seed, transient)
    return system, run.resumable(system.problem.name)


def default_transient(system: System, transient: float | None, duration: float) -> float:
    """The given transient, checked, or else a tenth of the duration."""
    if transient is None:
        transient = system.problem.round_down(duration / 10)
    return system.span("transient", transient, or_zero=True)


def measure(
    system: System,
    run: Run,
    duration: float,
    progress: bool | None = False,
    *,
    trace: bool = False,
    thorough: bool = False,
    tick: Tick | None = None,
) -> Measurement:
    """Take a run through its transient, if that is still to come, and on for `duration`.

    A `thorough` one records every block and audits every member. `tick` hears the fraction done,
    in place of a bar.
    """
    duration = system.span("duration", duration)
    warm_up = 0.0 if len(run.times) else run.transient
    state, t, whole = run.state, run.t, warm_up + duration
    steps = system.problem.steps(run.solver, duration) or _BLOCKS * _LONG_BLOCK
    blocks = _BLOCKS if steps >= _BLOCKS * _LONG_BLOCK else min(steps, _BLOCKS // 2)
    edges = [block * steps // blocks * duration / steps for block in range(blocks)] + [duration]
    require_countable_step(system, run.solver, t, state.x, whole)
    engine = select_engine(system, Task(trace=trace), run.solver, state, t, whole, stops=blocks)
    legs = [(t + warm_up + start, end - start) for start, end in pairwise(edges)]
    record = RecordedRun(engine, t, state, [warm_up, duration])
    record.began = run.t0

    with progress_bar(progress, "Lyapunov spectrum") as show:
        show = tick or show
        if warm_up:
            state, _ = engine.advance(state, t, warm_up, part_of(show, 0, warm_up / whole))
            record.add(t + warm_up, state)
            record.counted = 1
        report = part_of(show, warm_up / whole, duration / whole)
        state, growth = _follow(record, state, legs, report, thorough)

    before = run.times if len(run.times) else run.sums.new_zeros(1)
    sums = run.sums.new_empty(len(before) + blocks, *run.lost.shape)
    sums[: len(before)], sums[len(before) :] = run.sums, growth.logs
    for earlier, later in pairwise(sums[len(before) - 1 :]):
        later += earlier
    lost = run.lost + growth.lost.sum(0).cpu()

    if not state.status.all():
        recheck(system, record.last_time, state.x)
    collapses = system.problem.true_collapses(lost)
    overwhelmed = (lost > collapses).any(1).to(state.x.device)
    if overwhelmed.any():
        state = replace(state, status=state.status.where(~overwhelmed, Status.STALLED))
        record.finished &= ~overwhelmed.cpu()
        warn(
            f"One step distorted the frame beyond what {state.x.dtype} can hold, so those members "
            "count as stalled. Rescale the variables to similar sizes, or use a shorter dt."
        )
    times = torch.cat([before, before[-1] + before.new_tensor(edges[1:])])
    ended = replace(run, state=state, times=times, sums=sums, lost=collapses)
    ended = replace(ended, fingerprint=take_fingerprint(record, ended))
    spectrum = summarise(ended.thinned(), engine.name)
    fresh = _by_falling_rate(sums[len(before) :] - sums[len(before) - 1])
    doubts = audit_spectrum(record, fresh, len(state.x) if thorough else SAMPLED_MEMBERS)
    estimates = Estimates(
        spectrum.exponents, spectrum.stderr, spectrum.kaplan_yorke, float(times[-1])
    )
    audit_estimates(system, estimates, doubts)
    return Measurement(spectrum, record, growth, fresh, doubts)


def _by_falling_rate(sums: Tensor) -> Tensor:
    order = sums[-1].argsort(dim=1, descending=True, stable=True)
    return sums.gather(2, order.expand_as(sums)) if (order.diff(dim=1) < 0).any() else sums


def _follow(
    record: RecordedRun, state: Tangent, legs: list[Leg], tick: Tick, thorough: bool
) -> tuple[Tangent, Growth]:
    """Run the blocks, and record the state after as many of them as memory allows."""
    if len(legs) * state.frame.nbytes <= _RECORD_BYTES // 4:
        path, growth = record.engine.follow(state, legs, tick, keep=True)
        for index, leg in enumerate(legs):
            record.add(sum(leg), path.at(index))
        return path.at(-1), growth
    count = max(_FEWEST_RECORDS, _RECORD_BYTES // (8 * state.x.nbytes))
    stride, growths = 1 if thorough else math.ceil(len(legs) / count), []
    for first in range(0, len(legs), stride):
        group = legs[first : first + stride]
        report = part_of(tick, first / len(legs), len(group) / len(legs))
        state, growth = record.engine.follow(state, group, report)
        record.add(sum(group[-1]), state)
        growths.append(growth.packed)
        report(1)
    return state, replace(growth, packed=torch.cat(growths))


def warn_of_doubts(spectrum: Spectrum) -> None:
    """The warnings that a finished call owes its user."""
    warn_of_failures(spectrum.status)
    if spectrum.exponents.isneginf().any():
        warn(
            "Some exponents are -inf: the Jacobian along the orbit is singular, or so nearly "
            f"that {spectrum.exponents.dtype} cannot tell."
        )
