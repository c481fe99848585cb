"""The grid of a delay equation, and the first history on it."""

import math
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, StartLike, StateLike
from torchcdm.errors import warn
from torchcdm.fields.equations import Delay, require_delays
from torchcdm.fields.layout import Layout, read_state
from torchcdm.fields.markers import Field
from torchcdm.fields.model.delayed import DelayEquation
from torchcdm.fields.probes import nearby
from torchcdm.fields.radius import spectral_radius
from torchcdm.fields.system import System
from torchcdm.methods import Solver, Tableau
from torchcdm.methods.catalogue import METHODS
from torchcdm.problems.delayed import Delayed, dividing_step, steps_to_cover

_DEFAULT_METHOD = "rk4"
# By default a step makes about this relative error. For rk4 it is then a tenth of the fastest time.
_DEFAULT_RTOL = 4e-6
# Each exponent beyond the number of variables adds half a turn to a tangent vector's history, and
# gets so many steps for it.
_STEPS_PER_EXPONENT = 8
# The rates are sought at the starts of so many members, scaled by each of these factors.
_PROBED_MEMBERS = 16
_SCALES = (0.25, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5)
# A drive is sampled at so many times within so many steps, and may halve the step so many times.
_DRIVE_TIMES, _DRIVE_STEPS, _MOST_HALVINGS = 7, 64, 12
# A history of more numbers than this would take minutes to trace.
_MOST_ENTRIES = 2**22


def present_of(field: FieldLike, x0: StartLike, t: float) -> StateLike:
    """The start at the time t, if it is a `Delay`'s history as a function. Otherwise itself."""
    if not callable(x0):
        return x0
    while isinstance(field, Field):
        field = field.f
    if not isinstance(field, Delay):
        raise TypeError(f"x0 is a function, {x0!r:.80}, but only a Delay starts from a history.")
    value = x0(torch.tensor(t, dtype=torch.float64, device="cpu"))
    return list(value) if isinstance(value, tuple) else value


def choose_history_grid(system: System, t: float, x: Tensor, solver: Solver, k: int) -> Delayed:
    """For a run from the time t, near the states x, that measures k exponents."""
    equation = system.model.equation
    assert isinstance(equation, DelayEquation)
    method = _method(solver)
    delays, are_fixed = _delays(system, equation)
    dt = solver.dt
    if dt is None:
        dt = _default_step(system, t, x, METHODS[method].order, solver, min(delays))
        if k > system.n:
            dt = min(dt, max(delays) / (_STEPS_PER_EXPONENT * (k - system.n + 1)))
        if not are_fixed or torch.is_grad_enabled():
            dt = 2.0 ** math.floor(math.log2(dt))  # So that a kernel outlasts a training step.
    step = dividing_step(dt, delays) if are_fixed else min(dt, *delays)
    intervals = steps_to_cover(max(delays), step)
    axes = len(system.layout.shapes[0])
    grid = Delayed(method, step, t, dt, intervals, axes, tuple(delays) if are_fixed else None)
    if grid.rows * system.n > _MOST_ENTRIES:
        raise ValueError(
            f"a delay of {max(delays):g} is {intervals:,} steps of {step:.3g}, which is too long a "
            "history to hold. Use a longer dt. No step can be longer than the shortest delay."
        )
    return grid


def history_layout(layout: Layout, grid: Delayed) -> Layout:
    return replace(layout, shapes=((grid.rows, *layout.shapes[0]),))


def present_layout(layout: Layout) -> Layout:
    """From that of a history."""
    return replace(layout, shapes=(layout.shapes[0][1:],))


def first_history(field: FieldLike, grid: Delayed, x0: StartLike, x: Tensor) -> Tensor:
    """(B, rows·n), from the present states x (B, n), and from x0 if that is a function of time."""
    past = x[:, None].expand(-1, grid.rows - 1, -1)
    if callable(x0):
        reach = max(grid.delays or [math.inf])  # Round-off must not take a table past its end.
        lags = (min(row * grid.step / grid.points, reach) for row in range(1, grid.rows))
        past = torch.stack([_state_at(field, x0, grid.origin - lag, x) for lag in lags], 1)
    return torch.cat([x, grid.past_scale * past.flatten(1)], 1)


def _state_at(field: FieldLike, history: StartLike, t: float, like: Tensor) -> Tensor:
    x, _ = read_state("x0", present_of(field, history, t), field)
    if x.shape[1] != like.shape[1] or len(x) not in (1, len(like)) or not x.isfinite().all():
        raise ValueError(
            f"x0 must give finite states of one shape at every time of the history, but at t={t:g} "
            f"it gave {x.tolist()!r:.80}."
        )
    return x.to(like).expand_as(like)


def _method(solver: Solver) -> str:
    name = solver.method or _DEFAULT_METHOD
    if not isinstance(METHODS[name], Tableau):
        raise ValueError(
            f"method={name!r} cannot keep a history: a Delay needs an explicit Runge–Kutta method. "
            "Leave method out."
        )
    if solver.atol and solver.dt is None:
        warn("atol has no effect on a Delay, whose steps are fixed by dt or rtol.")
    return name


def _delays(system: System, equation: DelayEquation) -> tuple[list[float], bool]:
    """All that occur, and whether they are plain constants."""
    if "delay" in system.params:
        values = system.params["delay"]
        if values[0].numel() != equation.count:
            raise ValueError(
                f"the Delay has {equation.count} delays, but each member was given "
                f"{values[0].numel()}."
            )
        return require_delays(values.unique().tolist()), False
    given = equation.delays()
    are_learnt = any(isinstance(delay, Tensor) and delay.requires_grad for delay in given)
    return require_delays(given), not (are_learnt and torch.is_grad_enabled())


@torch.no_grad()
def _default_step(
    system: System, t: float, x: Tensor, order: int, solver: Solver, shortest: float
) -> float:
    """One that resolves the field's rates near the starts, and any drive."""
    rtol = solver.tolerance(x.dtype) if solver.rtol else _DEFAULT_RTOL
    radians = min((math.factorial(order) * rtol) ** (1 / order), 1)
    system, x = nearby(system, x, min(len(x), _PROBED_MEMBERS))
    step = shortest / max(1, shortest * _fastest_rate(system, t, x) / radians)
    if system.autonomous(t, x):
        return step
    with suppress(IndexError, RuntimeError):  # A table may end before these times.
        for _ in range(_MOST_HALVINGS):
            if _turn_of_drive(system, t, x, step) <= radians:
                break
            step /= 2
    return step


def _fastest_rate(system: System, t: float, x: Tensor) -> float:
    """Of perturbations whose pasts are in step with the present, against it, or both in turn."""
    equation = system.model.equation
    assert isinstance(equation, DelayEquation)

    def with_signs(signs: list[int]) -> System:
        def velocity(t: Tensor, y: Tensor, /, **keywords: Tensor) -> Tensor:
            past = [y.detach() + sign * (y - y.detach()) for sign in signs]
            return equation.velocity(t, y, past, **keywords)

        return system.with_function(velocity)

    count = equation.count
    patterns = {(1,) * count, (-1,) * count, tuple((-1) ** j for j in range(count))}
    rates = [0.0]
    for signs in patterns:
        for scale in _SCALES:
            with suppress(RuntimeError, ValueError, IndexError):  # Outside the field's domain.
                stability = with_signs(list(signs)).stability(t, scale * x)
                rates.append(float(spectral_radius(stability, x).max()))
    return max(rates)


def _turn_of_drive(system: System, t: float, x: Tensor, step: float) -> float:
    """About how many radians it turns in one step, from how the field bends in time."""
    starts = [t + _DRIVE_STEPS * step * (j * math.sqrt(2) % 1) for j in range(_DRIVE_TIMES)]
    values = [[system.value(start + i * step, x) for i in range(3)] for start in starts]
    samples = torch.stack([torch.stack(three) for three in values])
    swing = (samples.amax((0, 1)) - samples.amin((0, 1))) / 2
    rounding = torch.finfo(x.dtype).eps ** 0.5 * samples.abs().amax((0, 1))
    bend = samples.diff(n=2, dim=1)[:, 0].abs().median(0).values
    return math.sqrt((bend / (swing + rounding)).nan_to_num(0, 0).max())
