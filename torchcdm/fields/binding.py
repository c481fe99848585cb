"""The one place where a user's field and state become a checked `System` and a flat batch.

A public call binds its field once, and passes the system down. Nothing below reads the field again.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace

from torch import Tensor

from torchcdm.aliases import FieldLike, Params, StateLike
from torchcdm.errors import FieldError
from torchcdm.fields.checks.advice import explain
from torchcdm.fields.checks.calling import CallFailed, find_calling
from torchcdm.fields.checks.guards import LayerGuard, NeedsHolding, Unfit
from torchcdm.fields.checks.jacobian import find_route
from torchcdm.fields.checks.leaves import is_training, with_leaves
from torchcdm.fields.checks.memory import Memory, ModuleMemory
from torchcdm.fields.checks.naming import warn_of_misleading_names
from torchcdm.fields.checks.repeats import Repeat
from torchcdm.fields.checks.rows import warn_of_interacting_rows
from torchcdm.fields.checks.stacked import warn_of_stacked_members
from torchcdm.fields.checks.times import find_calling_with_times
from torchcdm.fields.holding import PowerHold
from torchcdm.fields.jumps import with_resets
from torchcdm.fields.kernels.tf32 import without_tf32
from torchcdm.fields.layout import Layout, read_state, widest
from torchcdm.fields.members import require_used, with_members, with_own_times
from torchcdm.fields.model import Model
from torchcdm.fields.model.recurrent import Recurrent, check_input_order, check_recurrent
from torchcdm.fields.probes import nearby
from torchcdm.fields.system import OWN_TIME, Plan, System, until_the_call_ends
from torchcdm.fields.tracing import Watch

# Every leading axis of `points` counts points, so another axis cannot make them one system.
_JOIN_POINTS = "flatten them into the last axis, and reshape them inside the field"


def bind(
    field: FieldLike,
    x0: StateLike,
    t: float = 0.0,
    *,
    params: Params | None = None,
    memory: Memory | None = None,
    name: str = "x0",
    for_a_run: bool = False,
) -> tuple[System, Tensor]:
    """Check `field` near the finite starts `x0`, which come back as (B, n).

    Call this inside `own_modes()`. An equation with noise or a delay is refused, unless it is
    `for_a_run`, whose caller will put it on a grid.
    """
    x, layout = read_state(name, x0, field)
    bad = (~x.isfinite().all(1)).nonzero()[:, 0].tolist()
    if bad:
        raise ValueError(
            f"{name} must be finite, but {len(bad)} of its {len(x)} members hold NaN or infinity, "
            f"the first at index {bad[0]}."
        )
    remedy = _JOIN_POINTS if name == "points" else None
    return bind_flat(field, x, layout, t, params, memory, remedy, for_a_run=for_a_run)


def bind_flat(
    field: FieldLike,
    starts: Tensor,
    layout: Layout,
    t: float,
    params: Mapping[str, object] | None = None,
    memory: Memory | None = None,
    remedy_for_rows: str | None = None,
    *,
    for_a_run: bool = False,
    own_times: Tensor | None = None,
    hold: type[PowerHold] = PowerHold,
) -> tuple[System, Tensor]:
    """`bind` for a state that has been read already, and may have NaN members.

    `own_times` (B,) is added to t for each member. `hold` is put on a field that needs it.
    """
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dict of names to values, but got {params!r:.80}.")
    model = Model(field, starts.dtype, starts.device, params or ())
    if model.equation is not None:
        model.equation.require_fit(layout, for_a_run)
        if own_times is not None:
            raise ValueError(
                "with noise or a delay the states step along one grid of times, so they cannot "
                "each have their own. Pass t in place of times."
            )
    if model.batch_first and model.inputs is not None:
        check_input_order(model.inputs, len(starts))
    system, x = with_members(model, layout, starts, params or {})
    system.problem.require_times("time", [t])
    if isinstance(model.function, Recurrent):
        check_recurrent(model.function, layout, model.inputs)
    system.require_inputs(t, t + 1)

    if own_times is not None:
        system = with_own_times(system, own_times, len(x))

    with without_tf32(x.device) as mode:
        planned = None
        with suppress(NeedsHolding):
            planned = _planned(system, t, x, len(starts), memory, remedy_for_rows, hold)
        if planned is None:
            held = replace(system, hold=hold)
            planned = _planned(held, t, x, len(starts), memory, remedy_for_rows, hold)
        require_used(planned, t, x)
        planned = with_resets(planned, t, x) if model.parts else planned
    if mode is not None and (mode.has_work or model.holds_convolution):
        until_the_call_ends(without_tf32(x.device, planned.wants_gradient(x)))
    return planned, x


def _planned(
    system: System,
    t: float,
    x: Tensor,
    starts: int,
    memory: Memory | None,
    remedy: str | None,
    spare_hold: type[PowerHold],
) -> System:
    """With a checked plan, which is taken from `memory` if one there still works."""
    if memory is None:
        return _checked(system, t, x, starts, remedy, spare_hold)
    earlier = ModuleMemory(memory, system, t, x)
    with _guarded(system, spare_hold):
        known = earlier.recall()
    if known is None:
        known = _checked(system, t, x, starts, remedy, spare_hold)
    elif earlier.route_is_due(known):
        known = find_route(known, t, x, is_training(known, x))
    earlier.remember(known)
    return known


def check_with_params(system: System, t: float, x: Tensor, params: dict[str, Tensor]) -> None:
    """Check a bound field with other values, each (1, ...), of some of its parameters."""
    others = {name: value.expand_as(system.params[name]) for name, value in params.items()}
    _checked(replace(system, params=system.params | others).with_plan(Plan()), t, x, len(x))


def widened(system: System, t: float, x: Tensor) -> System:
    """The system in the widest dtype, checked near x. Or itself, if it fails the checks so."""
    if x.dtype == widest(x.device):
        return system
    twin, wide = system.twin, system.in_widest_dtype().with_plan(Plan())
    if not twin.is_checked:
        with suppress(FieldError):
            checked = _checked(wide, t, x.to(wide.model.dtype), starts=1)
            twin.plan, twin.facts = checked.plan, checked.facts
        twin.is_checked = True
    return system if twin.plan is None else replace(wide, plan=twin.plan, facts=twin.facts)


def recheck(system: System, t: float, x: Tensor) -> None:
    """Check the derivative again where a run ended: a cut term may have been idle at the start."""
    if not _may_cut_graph(system, t, x):
        return
    route = find_route(system, t, x, training=False).plan.route
    if route.mode != system.plan.route.mode:
        raise FieldError(
            "autograd's Jacobian of the field was right at the start of the run, but not at its "
            "end. Look for a term under no_grad, or a custom autograd.Function."
        )


def _may_cut_graph(system: System, t: float, x: Tensor) -> bool:
    if system.model.scripted:
        return True
    if system.facts.operations is not None:
        return system.facts.operations.cuts_graph
    probe, points = nearby(system, x, 4)
    watch = Watch()
    replace(probe, watch=watch).value(t, points)
    return bool(watch.cuts)


def _checked(
    system: System,
    t: float,
    x: Tensor,
    starts: int,
    remedy_for_rows: str | None = None,
    spare_hold: type[PowerHold] = PowerHold,
) -> System:
    """`system` with a plan that passes every check. The user gave `starts` rows for x."""
    repeat = Repeat(system, t, x)
    known = repeat.recall()
    with _guarded(system, spare_hold):
        system = known or _with_calling(system, t, x)
        warn_of_misleading_names(system, t, x)
        if system.model.holds_recurrent_layer and not system.plan.clock:
            system.problem.check_recurrent_part()
        system = with_leaves(system, t, x)
        if starts > 1:
            warn_of_interacting_rows(system, t, x, remedy_for_rows)
        warn_of_stacked_members(system, t, x)
    if known is None:
        system = find_route(system, t, x, is_training(system, x))
        repeat.remember(system)
    return system


def _with_calling(system: System, t: float, x: Tensor) -> System:
    if OWN_TIME in system.params:
        return find_calling_with_times(system, t, x)
    try:
        return find_calling(system, t, x)
    except CallFailed as failure:
        explained = explain(failure, system, t, x)
        raise explained from (None if explained is failure.error else failure.error)


@contextmanager
def _guarded(system: System, spare_hold: type[PowerHold]) -> Iterator[None]:
    try:
        with LayerGuard(system.model.modules, spare_hold):
            yield
    except NeedsHolding:
        raise
    except Unfit as error:
        raise FieldError(str(error)) from None
