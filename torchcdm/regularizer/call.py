"""One call of a regulariser: from the user's arguments to the cost at each state."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike, StateLike
from torchcdm.audit import audit_trial
from torchcdm.engines.frames import suited_to
from torchcdm.errors import FieldError, warn
from torchcdm.fields import Memory, System
from torchcdm.fields.again import sample_again
from torchcdm.fields.holding import IdleLayers
from torchcdm.fields.layout import as_tensor
from torchcdm.fields.pointwise import Sample, sample_with
from torchcdm.methods import Solver
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.grids import for_batch, with_grid
from torchcdm.regularizer.horizon import Window
from torchcdm.regularizer.penalty import Penalty
from torchcdm.regularizer.per_state import read_lengths, read_times
from torchcdm.regularizer.reduction import Scores
from torchcdm.regularizer.reference import matrices_for_each, require_same_kind
from torchcdm.regularizer.sequences import steps_measured, with_inputs_from
from torchcdm.regularizer.survivors import among_survivors, held_at_survivors, is_surely_finite

_OWN_TIMES = "If t holds each state's own time, pass it as times=t."


class Outcome(NamedTuple):
    scores: Scores
    spans: Tensor | float  # Of the time over which each state was measured.
    shape: tuple[int, ...]  # The leading axes that the user gave the states.
    system: System
    sources: list[Tensor]  # All that a gradient could reach.


class Call(NamedTuple):
    """A regulariser's settings, as they are for one call."""

    field: FieldLike
    memory: Memory
    penalty: Penalty
    reference: FieldLike | Tensor | None
    reference_memory: Memory
    solver: Solver
    audits: bool
    warn_once: Callable[[str], None]

    def run(
        self, x: StateLike, t: ArrayLike, times: ArrayLike | None, lengths: ArrayLike | None
    ) -> Outcome:
        own_times = None if times is None else _read_own_times(times, t)
        points = self._sample(self.field, self.memory, x, t, own_times)
        points = with_grid(points, self.solver, self.penalty.k)
        states = [batch for _, batch in points.batches]
        self.penalty.require_fit(points.system, states[0])
        reference = self._reference(points, x, t, own_times)
        if isinstance(reference, Sample):
            # Where one field reads the time and the other does not, the finer batches suit both.
            points = replace(points, batches=max(points.batches, reference.batches, key=len))
        compared = reference.system if isinstance(reference, Sample) else reference
        batches = self._batches(points, compared, own_times, lengths)

        costs, measured = map(_joined, zip(*map(self._evaluate, batches), strict=True))
        failures = 0 if is_surely_finite(costs) else int(costs.isnan().sum())
        _warn_of_failures(failures, costs.shape[0])
        targets = _joined([batch.target for batch in batches])
        steps = [batch.steps for batch in batches if batch.steps is not None]
        spans = _joined(steps) if steps else self.penalty.span
        sources = [*points.system.leaves, *states, targets]
        return Outcome(
            Scores(costs, measured, targets, failures), spans, points.shape, points.system, sources
        )

    def _sample(
        self, field: FieldLike, memory: Memory, x: StateLike, t: ArrayLike, own_times: Tensor | None
    ) -> Sample:
        if not self.penalty.integrates:
            again = sample_again(field, x, t, memory=memory, own_times=own_times, hold=IdleLayers)
            if again is not None:
                return again
        try:
            return sample_with(
                field,
                x,
                t,
                memory=memory,
                own_times=own_times,
                hold=IdleLayers,
                for_a_run=self.penalty.span > 0,
            )
        except ValueError as error:
            if _may_be_own_times(x, t):
                error.args = (f"{error} {_OWN_TIMES}",)
            raise

    def _reference(
        self, points: Sample, x: StateLike, t: ArrayLike, own_times: Tensor | None
    ) -> Sample | Tensor | None:
        if self.reference is None:
            return None
        if isinstance(self.reference, Tensor):
            return matrices_for_each(self.reference, points)
        try:
            other = self._sample(self.reference, self.reference_memory, x, t, own_times)
        except FieldError as error:
            raise FieldError(f"with the reference as the field, {error}") from error.__cause__
        require_same_kind(points, other)
        return other

    def _batches(
        self,
        points: Sample,
        reference: System | Tensor | None,
        own_times: Tensor | None,
        lengths: ArrayLike | None,
    ) -> list[Batch]:
        """The states, split where they do not share a clock."""
        penalty, system = self.penalty, points.system
        like = points.batches[0][1]
        # One frame serves all the states, so that how they are split into batches does not matter.
        frame = suited_to(system.problem, penalty.first_frame(system, like))
        targets = penalty.present_targets(system, points.shape, like)
        ends = None
        if lengths is not None:
            penalty.require_steps(system)
            ends = read_lengths(lengths, points.shape, like)

        batches, first = [], 0
        for t, x in points.batches:
            rows = slice(first, first + x.shape[0])
            first = rows.stop
            steps = None
            if ends is not None:
                starts = t if own_times is None else own_times
                steps = steps_measured(penalty, system, starts, ends[rows])
            batch = Batch(
                system=self._readied(for_batch(system, t, rows), t, x, own_times, steps),
                solver=self.solver,
                t=t,
                x=x,
                frame=frame.expand(x.shape[0], -1, -1),
                target=targets[rows],
                steps=steps,
                reference=reference[rows] if isinstance(reference, Tensor) else None,
                warn_once=self.warn_once,
            )
            batch.known_stability = points.stability
            if isinstance(reference, System):
                batch.reference = self._readied(reference, t, x, own_times, steps)
            batches.append(batch)
        return batches

    def _readied(
        self, system: System, t: float, x: Tensor, own_times: Tensor | None, steps: Tensor | None
    ) -> System:
        """With each member's inputs in place, and with its masks drawn."""
        transient, horizon = self.penalty.transient, self.penalty.span
        system.problem.require_times("transient", [transient])
        system.problem.require_times("horizon", [horizon])
        if own_times is not None:
            system.problem.require_times("times", own_times.tolist())
        if system.inputs is not None:
            counts = round(transient) + (max(1, round(horizon)) if steps is None else steps)
            if own_times is None:
                system.require_inputs(t, t + int(torch.as_tensor(counts).max()))
            else:
                system = with_inputs_from(system, own_times, counts)
        return held_at_survivors(system, t, x.detach() if transient else x)

    def _evaluate(self, batch: Batch) -> tuple[Tensor, ...]:
        """The costs and the measured values."""
        penalty = self.penalty
        if self.audits:
            span = penalty.span if batch.steps is None else int(batch.steps.min())
            audit_trial(batch.system, self.solver, batch.t, batch.x, [penalty.transient, span])
        settled = self._settled(batch) if penalty.transient else batch
        found = None if settled is None else among_survivors(penalty.evaluate, settled)
        if found is None:
            failed = torch.full_like(batch.target, torch.nan)
            return failed.new_full((len(failed),), torch.nan), failed
        return found

    def _settled(self, batch: Batch) -> Batch | None:
        transient = batch.system.problem.nearest_span(self.penalty.transient)

        def settle(some: Batch) -> tuple[Tensor, Tensor]:
            return Window(some.system, self.solver, some.t, transient).settle(some.x, some.frame)

        found = among_survivors(settle, batch)
        if found is None:
            return None
        return replace(batch, t=batch.t + transient, x=found[0], frame=found[1])


def _read_own_times(times: ArrayLike, t: ArrayLike) -> Tensor:
    shared = as_tensor("t", t, torch.device("cpu"))
    if shared.ndim or shared != 0:
        raise ValueError("times gives each state its own time, so there is no use for t: drop it.")
    return read_times(times)


def _may_be_own_times(x: StateLike, t: ArrayLike) -> bool:
    if not isinstance(x, Tensor) or not isinstance(t, Tensor) or x.ndim < 2:
        return False
    return t.ndim > 0 and len(t) == t.numel() == len(x)


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _warn_of_failures(failed: int, states: int) -> None:
    if failed:
        warn(
            f"{failed} of {states} states have no finite penalty, and are left out of the "
            "mean; they are NaN in `.last`. Such a state or its Jacobian is not finite, or its "
            "orbit diverged or stalled, or an exponent is −inf."
        )
