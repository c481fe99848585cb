"""What a traced call has shown about a field, kept so that it need not be traced again."""

from dataclasses import dataclass, field
from weakref import WeakSet


@dataclass(frozen=True)
class Operations:
    """About the operations of one call that depend on the state."""

    count: int  # How many tensors they make.
    size: int  # How many numbers they compute for one member.
    may_jump: bool
    has_phases: bool  # Whether a periodic function is among them.
    is_complex: bool
    cuts_graph: bool


@dataclass(frozen=True)
class Site:
    """A call of a piecewise function within a field, some of whose entries are switches."""

    call: int  # Its place among all such calls.
    switches: tuple[int, ...]  # Of each entry, or −1 for one that is not held.
    opposed: tuple[bool, ...]  # Whether the entry's argument has the other sign than its switch's.
    defines: tuple[int, ...]  # The entries whose arguments are those of the next switches.


@dataclass(frozen=True)
class Switches:
    """Where a field's value jumps. `fields/jumps/switches.py` defines the terms."""

    sites: tuple[Site, ...] = ()
    stairs: tuple[bool, ...] = ()  # Whether each switch is one.
    timed: bool = False  # Whether any surface moves.
    at_once: bool = False  # Whether `vmap` can call the field.


@dataclass(frozen=True)
class Calling:
    """How to call the event or the reset of a `Hybrid` for one member."""

    takes_time: bool
    lifted: bool  # Whether the member is passed as a batch of one.
    at_once: bool = False  # Whether `vmap` can call it.
    reads_time: bool = False


@dataclass(frozen=True)
class ResetPlan:
    event: Calling
    reset: Calling
    shape: tuple[int, ...]  # Of one member's events.
    in_time_alone: tuple[bool, ...]  # Whether each event ignores the state.

    @property
    def reads_time(self) -> bool:
        return self.event.reads_time or self.reset.reads_time


@dataclass(eq=False)
class Facts:
    """Each is None, or empty, until a call has shown that it holds at every time and state.

    The systems of all the members of a run share one of these. So does a later run, if the field
    is seen to be unchanged. It must therefore hold nothing of the user's.
    """

    autonomous: bool | None = None
    operations: Operations | None = None
    is_rough: bool | None = None
    takes_many_times: bool | None = None  # Whether `vmap` can give each state its own time.
    kernels: WeakSet[object] = field(default_factory=WeakSet)  # Those that were seen to match it.
    switches: Switches | None = None
