"""The states from which a finished run can be replayed, and how finely to sample it."""

from dataclasses import replace

from torch import Tensor

from torchcdm.analysis.diagnosis.angles import find_angles
from torchcdm.analysis.diagnosis.kinds import kind_of_run
from torchcdm.audit import RecordedRun
from torchcdm.engines import Engine, Tangent, Task, select_engine
from torchcdm.engines.tangent import Tick
from torchcdm.errors import held_warnings

# About how often the replays stop in each block, which bears on the choice of engine.
_STOPS_PER_BLOCK = 16
# The progress bar is half full after so many replays for each block.
_USUAL_REPLAYS_PER_BLOCK = 2


class Replays:
    """The ends of a run's blocks, with their angles wrapped, and an engine to go on from them.

    Attributes:
        frequency: (B,), the radians by which each orbit turns in a unit of time.
        tangent_frequency: (B,), the same for its leading tangent vector.
        spacings: (B,), a time between samples that resolves each orbit's turns.
    """

    def __init__(self, record: RecordedRun, tick: Tick) -> None:
        self.record = record
        self.system = record.system
        self.duration = record.duration
        self.autonomous = record.field.autonomous
        self.kind = kind_of_run(record)
        self.angles = find_angles(record, self.kind)
        self.times = record.times[record.counted + 1 :]
        self.states = [self.angles.wrap(state) for state in record.states[record.counted + 1 :]]
        self.engine = record.engine if record.keeps_whole_frames else self._engine_for_one_column()

        later_half = list(zip(self.times, self.states, strict=True))[len(self.times) // 2 :]
        frequencies = self.kind.frequencies(record, later_half, self.angles.speed)
        self.frequency, self.tangent_frequency = frequencies
        spacings = self.kind.sample_spacings(self.frequency, self.duration)
        self.spacings = record.problem.nearest_span(spacings)
        self._tick = tick
        self._calls = 0

    @property
    def neutral_directions(self) -> int:
        """How many exponents must be zero while the orbit keeps moving."""
        return self.record.problem.neutral_directions if self.autonomous else 0

    @property
    def radians(self) -> Tensor:
        """How far each orbit turns in the whole run, (B,)."""
        return self.frequency * self.duration

    def tick(self) -> None:
        """Count a replay. How many there will be depends on what is found: approach the end."""
        self._calls += 1
        usual = _USUAL_REPLAYS_PER_BLOCK * len(self.times)
        self._tick(self._calls / (self._calls + usual))

    def last_state(self, members: Tensor) -> Tangent:
        """With the whole frame that the run's own engine takes, and the other members idle."""
        return self.angles.wrap(self.record.restart(len(self.record.times) - 1, members))

    def _engine_for_one_column(self) -> Engine:
        record = self.record
        solver, task = record.solver, Task(averaged=True)
        if record.engine.name == "fused":
            solver = replace(solver, engine="fused")
        t = record.times[record.counted]
        stops = _STOPS_PER_BLOCK * len(self.times)
        with held_warnings():  # The run itself has said why its engine is slow.
            return select_engine(
                self.system, task, solver, self.states[-1], t, self.duration, stops=stops
            )
