"""Continue a stored run, and only the same run."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from torchcdm.aliases import FieldLike
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.compiler import Unfusable
from torchcdm.engines import Task, select_engine
from torchcdm.engines.selection import eager_seconds
from torchcdm.errors import held_warnings, integer, number
from torchcdm.fields import System
from torchcdm.fields.binding import bind_flat
from torchcdm.fields.grids import choose_grid, on_grid
from torchcdm.fields.histories import present_layout
from torchcdm.fields.layout import home
from torchcdm.methods import Solver
from torchcdm.problems import Delayed

# A run that took torchdiffeq only because it was short leaves it for a job of so many seconds.
_SECONDS_WORTH_SWITCHING = 20.0
# Settings that differ by round-off are the same, as 0.1 * duration and duration / 10 are.
_ROUND_OFF_IN_SETTINGS = 1e-12


def reopen(
    field: FieldLike,
    x0: object,
    duration: float,
    earlier: Spectrum,
    params: Mapping[str, object] | None,
    settings: Mapping[str, object],
    options: Mapping[str, object],
) -> tuple[System, Run]:
    """Continue a run. Settings and options that are None are the earlier ones."""
    if not isinstance(earlier, Spectrum):
        raise TypeError(f"resume must be a Spectrum, but got {earlier!r:.80}. See Spectrum.load.")
    if earlier._run is None:
        raise ValueError("resume needs a result of lyapunov_spectrum; a sweep keeps no state.")
    if x0 is not None:
        raise ValueError("resume continues from its own states, so x0 must be None.")
    run = earlier._run.to(home(field, earlier._run.state.x.device))
    _require_same_settings(run, settings)
    asked = _read_options(run, options)
    run = replace(run, asked_engine=asked.engine)
    system = _bind_with_same_params(field, run, params)
    if difference := run.difference_of(system):
        raise _other_field(difference)
    engine = _engine(system, run, earlier.engine, duration, options.get("engine"))
    return system, replace(run, solver=replace(run.solver, engine=engine))


def _changed(name: str, stored: object, given: object) -> ValueError:
    return ValueError(
        f"resume cannot change {name} from {stored!r} to {given!r}. Leave it out, or start a new "
        "run."
    )


def _require_same_settings(run: Run, settings: Mapping[str, object]) -> None:
    for name, stored in {"transient": run.transient, "t0": run.t0}.items():
        given = settings[name]
        if given is not None and not _same(number(name, given), stored):
            raise _changed(name, stored, given)
    for name, stored in {"k": run.k, "seed": run.seed}.items():
        given = settings[name]
        if given is not None and integer(name, given, 0) != stored:
            raise _changed(name, stored, given)


def _read_options(run: Run, options: Mapping[str, object]) -> Solver:
    """The solver that the options ask for, which must take the same steps as the run's."""
    stored, dtype = run.solver, run.state.x.dtype
    method = options.get("method")
    if method not in (None, stored.name):
        raise _changed("method", stored.name, method)
    dt = stored.dt if options.get("dt") is None else options["dt"]
    with held_warnings():  # The run has been told of any option that has no effect.
        given = Solver.parse({**options, "method": stored.name, "dt": dt}, run.asked_engine)
    if not _same(given.dt or 0, stored.dt or 0):
        raise _changed("dt", stored.dt, given.dt)
    if given.rtol is not None and not _same(given.tolerance(dtype), stored.tolerance(dtype)):
        raise _changed("rtol", stored.rtol or stored.tolerance(dtype), given.rtol)
    if given.atol is not None and not _same(given.atol, stored.atol or 0):
        raise _changed("atol", stored.atol or 0, given.atol)
    return given


def _same(given: float, stored: float) -> bool:
    return math.isclose(given, stored, rel_tol=_ROUND_OFF_IN_SETTINGS)


def _bind_with_same_params(
    field: FieldLike, run: Run, params: Mapping[str, object] | None
) -> System:
    varied = run.params if params is None else params
    is_history = run.fingerprint is not None and run.fingerprint.kind == Delayed.name
    layout = present_layout(run.layout) if is_history else run.layout
    present = run.state.x[:, : layout.n]
    system, x = bind_flat(field, present, layout, run.t, varied, for_a_run=True)
    if not _same_params(system.params, run.params):
        raise ValueError("resume cannot change params. Leave them out, or start a new run.")
    if len(x) != len(run.state.x):
        raise _other_field(f"it has inputs for {len(x)} members, not for {len(run.state.x)}")
    if system.model.equation is not None and run.solver.dt is None:
        raise _other_field("it has noise or a delay")
    system = on_grid(system, choose_grid(system, run.t0, x, run.solver, run.seed, run.k), len(x))
    if system.n != run.layout.n:
        raise _other_field("its longest delay differs")
    return replace(system, layout=run.layout)


def _same_params(given: dict[str, torch.Tensor], stored: dict[str, torch.Tensor]) -> bool:
    if given.keys() != stored.keys():
        return False
    return all(torch.equal(values, stored[name]) for name, values in given.items())


def _other_field(difference: str) -> ValueError:
    return ValueError(
        f"resume needs the field of the earlier run, but this is another: {difference}. Start a "
        "new run."
    )


def _engine(system: System, run: Run, used: str, duration: float, given: object) -> str:
    """The engine that was asked for, or else the one that the run used, if it can go on."""
    if given not in (None, "auto") or run.asked_engine == "torchdiffeq":
        return run.asked_engine
    span = system.span("duration", duration)
    system.require_inputs(run.t, run.t + span)
    if used == "torchdiffeq":
        seconds = eager_seconds(system, run.solver, run.state, run.t, span, stops=1)
        return "auto" if seconds > _SECONDS_WORTH_SWITCHING else used
    fused = replace(run.solver, engine="fused")
    try:
        select_engine(system, Task(averaged=True), fused, run.state, run.t, span)
    except ValueError as error:
        if not isinstance(error.__cause__, Unfusable):
            raise
        return "auto"
    return used
