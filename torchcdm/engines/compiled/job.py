"""The structures that Python and a kernel share. Their C declarations are written from these."""

import ctypes

_C_NUMBERS = {"count": ctypes.c_int64, "double": ctypes.c_double}
_structures: dict[str, type[ctypes.Structure]] = {}
_declarations: list[str] = []


def _structure(name: str, /, **members: str) -> type[ctypes.Structure]:
    """`members` maps each name to its type in C."""

    def ctype(kind: str) -> type:
        if kind.endswith("*"):
            return ctypes.c_void_p
        return _structures.get(kind) or _C_NUMBERS[kind.removeprefix("volatile ")]

    fields = [(member, ctype(kind)) for member, kind in members.items()]
    _structures[name] = type(name, (ctypes.Structure,), {"_fields_": fields})
    body = "".join(f"  {kind} {member};\n" for member, kind in members.items())
    _declarations.append(f"typedef struct {{\n{body}}} {name};")
    return _structures[name]


# The arrays of a `Tangent`, with the frame and the coefficients column by column.
State = _structure(
    "State",
    x="scalar *",
    frame="scalar *",
    coefficients="scalar *",
    status="count *",
    control="double *",
)

# `steps` is 0 if the method chooses its own.
Interval = _structure("Interval", t="double", span="double", steps="count")

# A member writes its crossings from its own `first` place up to the next member's, and counts all.
CrossingLog = _structure(
    "CrossingLog",
    first="const count *",
    counts="count *",
    t="double *",
    x="scalar *",
    event="count *",
)

# What the host's threads tell each other and Python.
Progress = _structure("Progress", next_member="count", fraction="volatile double")

Job = _structure(
    "Job",
    members="count",
    start="State",
    end="State",
    growth="double *",
    interval="Interval",
    # The field's constants, and each member's parameters and inputs.
    pool="const scalar *",
    tables="const int *",
    params="const scalar *",
    inputs="const INPUT *",  # The user's own memory, in its own type and order.
    input_offsets="const count *",  # Where each member's entries begin within one step.
    input_step="count",
    input_stride="count",
    # The step control. `kink_slack` is how many times the tolerance a step across a kink may have.
    rtol="double",
    atol="double",
    max_step="double",
    kink_slack="double",
    curve_error_share="double",  # These two are as in `Radau`.
    averaging_slack="double",
    # Dense output: the states (times, members, n) at these rising times since the interval's start.
    samples="scalar *",
    sample_times="const double *",
    sample_count="count",
    # Events. Each is null unless it is wanted. The values are (members, events), at the start.
    crossings="CrossingLog",
    event_values="scalar *",
    # A reverse pass: the cotangents of the results, and room for those of what the run began with.
    end_bar="State",
    growth_bar="const scalar *",
    start_bar="State",
    params_bar="scalar *",
    inputs_bar="scalar *",  # (steps, members, inputs), or null if they are not wanted.
    # One call runs several intervals. The host's can be watched and stopped.
    intervals="const Interval *",
    interval_count="count",
    interval_index="count",
    keep="count",  # Whether `end` has room for the state after every interval.
    progress="Progress *",
    stop="const volatile count *",
    # A device's launch pauses after `launch_time` nanoseconds: see paused.h.
    bookmarks="double *",
    deadline="count *",
    launch_time="count",
    work="scalar *",  # For warps whose arrays do not fit in shared memory.
)

# One host thread's part of a job. A thread that works alone counts as a team.
Share = _structure(
    "Share",
    job="const Job *",
    work="scalar *",
    shared="void *",  # What its team has in common, or its sums for the weights in a reverse pass.
    rank="count",
    team="count",
    teams="count",
    lacked_memory="count",
)

DECLARATIONS = "\n\n".join(_declarations)
