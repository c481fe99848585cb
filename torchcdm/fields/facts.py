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
