"""The Lyapunov spectrum, by the QR method of Benettin and of Shimada and Nagashima."""

from collections.abc import Mapping
from typing import Unpack

import torch

from torchcdm.aliases import FieldLike, Params, PathLike, StartLike
from torchcdm.analysis.checkpoint import read_path
from torchcdm.analysis.measurement import measure, require_memory_for_run, warn_of_doubts
from torchcdm.analysis.resume import reopen
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.errors import checked_keywords, integer, number, positive
from torchcdm.fields import System, own_modes
from torchcdm.fields.grids import bind_run
from torchcdm.methods import Solver, SolverOptions


@checked_keywords
@torch.no_grad()
@own_modes()
def lyapunov_spectrum(
    field: FieldLike,
    x0: StartLike | None,
    duration: float,
    *,
    transient: float | None = None,
    k: int | None = None,
    params: Params | None = None,
    t0: float | None = None,
    seed: int | None = None,
    resume: Spectrum | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Spectrum:
    """The k largest Lyapunov exponents along the orbit from each start.

    A frame V of k tangent vectors obeys V̇ = AV, or V ← AV for a map, where A is the Jacobian of
    the field. It is factored again and again as V = QR, and goes on from Q. Then

        λᵢ = Σ ln Rᵢᵢ / duration.

    This is the QR method of Shimada and Nagashima (1979), and of Benettin and co-workers (1980).

    Args:
        field: a function or module f(t, x) or f(x), a `Map`, a `Hybrid`, an `SDE` or a `Delay`.
        x0: one state (n,), a batch (B, n), or a `Delay`'s history as a function of t.
            None with `resume`.
        duration: the time, or the number of steps, over which to average.
        transient: the time that comes first and is not counted. A tenth of `duration` by default.
        k: how many exponents; n by default. The cost and the memory grow with k.
        params: a value for each member, of a module's attribute or of a function's keyword.
        t0: the time of `x0`; 0 by default.
        seed: of the first frame, which every member shares, and of any noise; 0 by default.
        resume: a result to continue for a further `duration`, with its own settings and method.
        checkpoint: a file in which the run so far is kept. The same call then finishes it.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, as in `SolverOptions`.

    Returns:
        A `Spectrum`, with `exponents` and `stderr` (B, k), and `status` and `kaplan_yorke` (B,).
        For one state there is no batch axis.

    Example:
        >>> result = lyapunov_spectrum(lambda x: -2 * x, [1.0], 3)
        >>> round(result.exponents.item(), 5)
        -2.0
    """
    path = read_path(checkpoint)
    if resume is None:
        system, run = begin(field, x0, duration, transient, k, params, t0, seed, solver)
    else:
        given = {"transient": transient, "k": k, "t0": t0, "seed": seed}
        system, run = reopen(field, x0, duration, resume, params, given, solver)
    spectrum = measure(system, run, duration, progress, checkpoint=path).spectrum
    warn_of_doubts(spectrum, system, run.solver)
    return spectrum


def begin(
    field: FieldLike,
    x0: StartLike | None,
    duration: float,
    transient: float | None,
    k: int | None,
    params: Params | None,
    t0: float | None,
    seed: int | None,
    options: Mapping[str, object],
) -> tuple[System, Run]:
    """Check the arguments of a new run, and set it up. Call under no_grad and `own_modes()`."""
    solver = Solver.parse(options)
    duration = positive("duration", duration)
    t0 = 0.0 if t0 is None else number("t0", t0)
    seed = 0 if seed is None else integer("seed", seed, 0)
    if x0 is None:
        raise ValueError("x0 is None, but a new run needs starts. Did you mean to pass resume?")
    system, x = bind_run(field, x0, t0, params, solver, seed, k)
    transient = default_transient(system, transient, duration)
    k = system.columns(k)
    require_memory_for_run(x, k)
    run = Run.start(system, x, solver, k, t0, seed, transient)
    return system, run.resumable(system.problem.name)


def default_transient(system: System, transient: float | None, duration: float) -> float:
    """The given transient, checked, or else a tenth of the duration."""
    if transient is None:
        transient = system.problem.round_down(duration / 10)
    return system.span("transient", transient, or_zero=True)
