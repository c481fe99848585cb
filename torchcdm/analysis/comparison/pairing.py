"""Bring a model and its reference onto one clock and one set of variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch

from torchcdm.aliases import FieldLike, Params, StateLike
from torchcdm.analysis.comparison.series import Series, paths_of
from torchcdm.analysis.comparison.subjects import Subject, counts_steps
from torchcdm.analysis.diagnosis.formatting import format_count
from torchcdm.analysis.lyapunov import default_transient
from torchcdm.analysis.structures.members import require_any_batch, with_lasting_inputs
from torchcdm.errors import number, positive
from torchcdm.fields import System, bind
from torchcdm.fields.observable import Observable
from torchcdm.methods import Solver

# A flow gets at least the first number of samples. No run has fewer than the second.
_FEWEST_FLOW_SAMPLES = 256
_FEWEST_SAMPLES = 16
_MOST_ENTRIES = 2**22  # Of all the samples of a run, unless that leaves each orbit too few.


@dataclass(frozen=True)
class Pair:
    """Its times are the reference's."""

    model: Subject
    reference: Subject | Series
    transient: float
    span: float

    @property
    def field(self) -> Subject | None:
        return self.reference if isinstance(self.reference, Subject) else None

    @property
    def title(self) -> str:
        model, problem = self.model, self.model.system.problem
        if self.field is None:
            other = "measured data"
        else:
            other = f"a reference {self.field.system.problem.name}"
        length = format_count(model.own(self.span), problem.time_unit)
        variables = format_count(model.size, "variable")
        return (
            f"Comparison of a {problem.name} with {other} in {variables}, "
            f"over {length} from {format_count(len(model.x), 'start')}"
        )

    def sampling(self) -> tuple[float, int]:
        """The time between two samples, and how many of them the model's run has."""
        if isinstance(self.reference, Series):
            finest = self.reference.dt
        elif stepped := [each for each in (self.model, self.reference) if each.counts_steps]:
            finest = stepped[0].unit
        else:
            resolving = self.reference.resolving_interval(self.transient, self.span)
            finest = min(resolving, self.span / _FEWEST_FLOW_SAMPLES)
        steps = math.floor(self.span / finest * (1 + 1e-12))
        if steps < _FEWEST_SAMPLES:
            raise ValueError(
                f"duration is too short to judge: it covers {steps} samples of the reference, and "
                f"at least {_FEWEST_SAMPLES} are needed."
            )
        room = max(_FEWEST_FLOW_SAMPLES, _MOST_ENTRIES // (len(self.model.x) * self.model.size))
        stride = math.ceil(steps / room)
        if isinstance(self.reference, Series):  # It must keep enough samples of its own.
            stride = min(stride, max(1, len(self.reference.values) // _FEWEST_FLOW_SAMPLES))
        return stride * finest, min(steps // stride + 1, room)


def pair_up(
    model: FieldLike,
    reference: FieldLike | Series,
    x0: StateLike,
    duration: float,
    observe: FieldLike | None,
    step: float | None,
    transient: float | None,
    params: Params | None,
    t0: float,
    options: Mapping[str, object],
) -> Pair:
    """From the arguments of `compare`."""
    solver, duration, t0 = Solver.parse(options), positive("duration", duration), number("t0", t0)
    if not (isinstance(reference, Series) or callable(reference)):
        raise TypeError(
            f"reference must be a field, or data as Series(values, dt), but got {reference!r:.80}."
        )
    system, x = bind(model, x0, t0, params=params)
    require_any_batch(system, "compare")
    system, x = with_lasting_inputs(system), x.detach()
    duration = system.span("duration", duration)
    transient = default_transient(system, transient, duration)
    g = None if observe is None else Observable("observe", observe, system, t0, x)

    other: Subject | Series
    if isinstance(reference, Series):
        _require_no_step(step, "a map's step is one sample of the series")
        _require_variables(system.n if g is None else g.size, paths_of(reference), g is not None)
        unit, other = reference.dt if counts_steps(system) else 1.0, reference
        system.problem.method(solver)  # It refuses options that have no meaning for the problem.
    else:
        starts = system.layout.unflatten(x)
        if g is not None:
            starts = g(torch.full((len(x),), t0, device="cpu"), x, system.params)
        true_system, true_x = bind(reference, starts, t0)
        require_any_batch(true_system, "compare")
        unit, true_unit = _units(system, true_system, step)
        true_solver = _options_for(true_system, system, solver)
        other = Subject(with_lasting_inputs(true_system), true_solver, true_x, t0 * unit, true_unit)
        solver = _options_for(system, true_system, solver)
    return Pair(
        Subject(system, solver, x, t0 * unit, unit, g), other, transient * unit, duration * unit
    )


def _units(model: System, reference: System, step: float | None) -> tuple[float, float]:
    """The time that each one's own unit stands for."""
    if counts_steps(model) == counts_steps(reference):
        _require_no_step(step, f"both are {model.problem.name}s")
        return 1.0, 1.0
    if step is None:
        raise ValueError(
            "one of the two is a Map and the other a flow, so pass step, the time that one step of "
            "the map stands for."
        )
    step = positive("step", step)
    return (step, 1.0) if counts_steps(model) else (1.0, step)


def _options_for(system: System, other: System, solver: Solver) -> Solver:
    """Beside a flow, a map leaves the options of the steps to that."""
    if counts_steps(system) and not counts_steps(other):
        return Solver(engine=solver.engine)
    system.problem.method(solver)
    return solver


def _require_no_step(step: float | None, reason: str) -> None:
    if step is not None:
        raise ValueError(f"step is for a map that is compared with a flow, but {reason}: drop it.")


def _require_variables(size: int, paths: torch.Tensor, is_observed: bool) -> None:
    count, _, variables = paths.shape
    if size == variables:
        return
    remedy = "Pass observe, a function from the model's state to the measured variables."
    if count == size:
        remedy = "Time must be the first axis of the series: transpose it."
    elif is_observed:
        remedy = "It must give one number for each."
    subject = "observe gives" if is_observed else "the model's state has"
    raise ValueError(
        f"the series has {format_count(variables, 'variable')}, but {subject} {size}. {remedy}"
    )
