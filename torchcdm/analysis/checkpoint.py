"""Save a run as it goes, and let the same call finish it.

The file is a `Spectrum` of the run so far. Beside that it holds what the call has gathered for its
audit and its verdicts, so the call ends as if it had never been stopped.
"""

import copy
import os
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path

import torch
from torch import Tensor

from torchcdm.analysis.fingerprint import summarise_inputs
from torchcdm.analysis.pacing import Pacer
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum, stored_form
from torchcdm.audit import RecordedRun
from torchcdm.engines import Growth, Tangent
from torchcdm.engines.tangent import Interval, Tick, part_of
from torchcdm.fields import System
from torchcdm.io.formats import spectrum as schema
from torchcdm.io.formats.digests import digest
from torchcdm.io.formats.documents import Setting

# With the length of a piece, this keeps saves under ten seconds apart.
_SECONDS_BETWEEN_SAVES = 2.0
_DIGESTS_IN_WORDS = {"starts": "x0, params or resume", "inputs": "the Map's inputs"}


@dataclass(frozen=True)
class Course:
    """How far a call has come along its intervals: any transient, and then the blocks."""

    state: Tangent
    finished: tuple[Tensor, ...] = ()  # The packed growth in each interval that is behind it.
    covered: float = 0.0  # Of the next interval.
    begun: tuple[Tensor, ...] = ()  # The growth in that part, unless it is empty.
    records: int = 1  # How many states it has recorded.


SoFar = Callable[[RecordedRun, Course], Spectrum]


def read_path(path: object) -> Path | None:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a file, but got {path!r:.80}.")
    return None if path is None else Path(path).expanduser()


class Checkpoint:
    def __init__(self, path: Path, system: System, run: Run, span: float, job: str) -> None:
        """For a call that takes the run over `span`. Refuses a file from any other."""
        self._path = path
        self._call = _identity(system, run, span, job)
        self._stored = self._read(system, run) if os.path.lexists(path) else None
        self._saved: Course | None = None
        self._saved_at = 0.0

    def follow(
        self,
        record: RecordedRun,
        state: Tangent,
        intervals: list[Interval],
        is_recorded: Callable[[int], bool],
        so_far: SoFar,
        tick: Tick,
    ) -> tuple[Tangent, Growth]:
        """As `Engine.follow`, from where the file ends. Some intervals' ends go on the record."""
        pacer, whole = Pacer(record.engine), sum(span for _, span in intervals)
        course = self._restored(record, state)
        try:
            self._save(record, course, so_far)  # A path that cannot be written shows at once.
            while (index := len(course.finished)) < len(intervals):
                start, span = intervals[index]
                t, left = start + course.covered, span - course.covered
                tick_of_rest = part_of(tick, (t - intervals[0][0]) / whole, left / whole)
                piece = pacer.advance(course.state, t, left, tick_of_rest)
                if piece is not None:
                    later = _after(course, *piece, left)
                    if not later.covered and is_recorded(index):
                        record.add(start + span, later.state)
                    course = replace(later, records=len(record.times))
                if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
                    self._save(record, course, so_far)
        except KeyboardInterrupt:
            self._save(record, course, so_far)
            raise
        self._save(record, course, so_far)
        return course.state, Growth(torch.stack(course.finished), *state.coefficients.shape[1:])

    def _read(self, system: System, run: Run) -> schema.StoredCheckpoint:
        try:
            stored = schema.read_spectrum(self._path)
        except (ValueError, IsADirectoryError) as error:
            raise self._refusal(f"it cannot be read as one: {error}") from None
        if stored.checkpoint is None or stored.run is None:
            raise self._refusal("it is a result that was saved by itself")
        theirs = stored.checkpoint.place.call
        differences = [
            _DIGESTS_IN_WORDS.get(name, f"{name} ({theirs.get(name)!r} there, {value!r} here)")
            for name, value in self._call.items()
            if theirs.get(name) != value
        ]
        if differences:
            raise self._refusal(f"it is from a different call, in {', '.join(differences)}")
        reached = Run.from_stored(stored.run).to(run.state.x.device)
        if difference := reached.difference_of(system):
            raise self._refusal(f"it is from a different field: {difference}")
        return stored.checkpoint

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"{self._path} cannot be this call's checkpoint, since {cause.rstrip('.')}. It is left "
            "as it is. Choose another path, or delete it."
        )

    def _restored(self, record: RecordedRun, start: Tangent) -> Course:
        if self._stored is None:
            return Course(start)
        stored, place, device = self._stored, self._stored.place, start.x.device
        state, recorded = (
            Tangent(**{name: array.to(device) for name, array in arrays.items()})
            for arrays in (stored.state, stored.recorded)
        )
        record.restore(place.times, [recorded.at(i) for i in range(len(place.times))], state)
        record.settled_frame = stored.settled_frame.to(device)
        growths = stored.growth.to(device).unbind()
        finished, begun = growths[: place.finished], growths[place.finished :]
        self._saved = Course(state, finished, place.covered, begun, len(place.times))
        return self._saved

    def _save(self, record: RecordedRun, course: Course, so_far: SoFar) -> None:
        if course is self._saved:
            return
        times, states = record.times[: course.records], record.states[: course.records]
        place = schema.Place(
            call=self._call, finished=len(course.finished), covered=course.covered, times=times
        )
        growths = [*course.finished, *course.begun]
        names = [part.name for part in fields(Tangent)]
        stored = schema.StoredCheckpoint(
            place=place,
            growth=torch.stack(growths) if growths else course.state.x.new_zeros(0),
            settled_frame=record.settled_frame,
            state={name: getattr(course.state, name) for name in names},
            recorded={name: torch.stack([getattr(s, name) for s in states]) for name in names},
        )
        view = copy.copy(record)  # A record keeps what it finds out about its last state.
        view.restore(times, states, course.state)
        spectrum = stored_form(so_far(view, course))
        schema.write_spectrum(self._path, replace(spectrum, checkpoint=stored))
        self._saved, self._saved_at = course, time.monotonic()


def _after(course: Course, state: Tangent, growth: Growth, piece: float, left: float) -> Course:
    total = sum(course.begun, growth.packed)
    if piece < left:
        return Course(state, course.finished, course.covered + piece, (total,))
    return Course(state, (*course.finished, total))


def _identity(system: System, run: Run, span: float, job: str) -> dict[str, Setting]:
    """All that decides a call's result, apart from the field."""
    start = run.state.x, run.times, run.sums, list(run.params), *run.params.values()
    return {
        "job": job,
        "duration": span if run.has_begun else span - run.transient,
        "transient": run.transient,
        "t0": run.t0,
        "k": run.k,
        "seed": run.seed,
        **asdict(replace(run.solver, engine=run.asked_engine)),
        "starts": digest(run.layout.shapes, run.layout.batched, *start),
        "inputs": digest(summarise_inputs(system, run.t, run.t + span)),
    }
