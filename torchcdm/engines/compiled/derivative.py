"""Trace one member's field with one column of its frame, as a program for the compiler."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcdm.compiler import Function, Program, Rewrites, Trace, Unfusable, lower
from torchcdm.compiler.ops.reduction import fold
from torchcdm.compiler.primitives import Ids
from torchcdm.compiler.primitives.elementwise import ADD
from torchcdm.compiler.reuse import Extension, Literals
from torchcdm.compiler.values import Values
from torchcdm.compiler.weights import joined
from torchcdm.engines.compiled import jumps
from torchcdm.engines.tangent import Task
from torchcdm.fields import Stability, System
from torchcdm.fields.jumps import Places
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.tracing import Untraceable
from torchcdm.recent import Recent

_PER_COLUMN = ("v", "velocity", "observed", "image", *jumps.PER_COLUMN)
_GOLDEN_RATIO = (1 + 5**0.5) / 2

_KEPT_TRACES = 16
_kept: Recent[Extension] = Recent(_KEPT_TRACES)


@dataclass(frozen=True)
class TracedDerivative:
    """From t, x, a column v and the member's `own` numbers, to what the task needs.

    That is f, and the column's `velocity` Gv, `observed` Ov and `image` Av, and the values of
    the `events`. Those that the task does not need are empty.
    """

    function: Function
    weights: Tensor  # Their present values, with a graph. Those in `function` may be old.
    eps: float  # The coarsest precision that the eager field uses.

    def program(self, width: int) -> Program:
        return lower(self.function, _PER_COLUMN, width)


def trace_derivative(
    system: System, task: Task, t: float, x: Tensor, length: int | None, jacobian: bool = False
) -> TracedDerivative:
    """`length` is that of a column, or None if there are none. With `jacobian`, there is always Av.

    If gradients are enabled, the weights that want them are learnt.
    """
    learns = torch.is_grad_enabled()
    if learns and system.plan.route.trains is False:
        raise Unfusable("autograd's gradient through the field's Jacobian is wrong")
    if system.plan.size not in (None, 1):
        raise Unfusable("the field takes only the whole batch; vary its members with params")
    system, x = _one_member(system, x)
    if task.jumps is not None:
        return _trace_with_jumps(system, task, t, x, length, jacobian)
    clock = system.clock(t)
    clock = None if clock is None else clock.clone()
    v = noise(x.new_empty(1, length or system.n * jacobian), 0, 1)
    inputs = {"t": [], "x": [x], "v": [v], "own": list(system.params.values())}
    if clock is not None:
        inputs["t" if system.inputs is None else "own"].insert(0, clock)

    if task.events is not None and not inputs["t"]:
        inputs["t"].append(x.new_full((), t))

    x.requires_grad_(learns)
    trace = Trace((tensor for tensors in inputs.values() for tensor in tensors), learns)

    def field(states: Tensor) -> Tensor:
        with Rewrites(trace):
            return replace(system, watch=trace.watch).evaluate(clock, states)

    with _recording(trace):
        stability = Stability(field, x, system.plan.route, graph=learns)
        # All of the user's code runs here, on every call.
        values = {"f": stability.value, "events": x.new_zeros(0)}
        if task.events is not None:
            own = {name: batch[0] for name, batch in system.params.items()}
            with Rewrites(trace), trace.watch:
                values["events"] = task.events.function.of_member(inputs["t"][0].to(x), x[0], own)
    value = Function(trace, inputs, values)
    wanted = {"velocity": length is not None, "image": task.trace or jacobian}
    products = task.generator, task.observable, *wanted.values()
    key = value.digest, products, system.plan.route, learns
    if not trace.hides_derivative and (kept := _kept.get(key)):
        function, weights = kept.function, kept.weights_after(value)
    else:
        with _recording(trace), Literals(trace) as literals:
            results = _products(stability, task, v, **wanted)
        function = Function(trace, inputs, values | results)
        weights, extension = function.weights, Extension.of(value, function, trace, literals)
        if extension and not trace.hides_derivative:
            _kept.keep(key, extension)
    eps = max(trace.watch.eps, torch.finfo(x.dtype).eps)
    return TracedDerivative(function, joined(weights, trace.origins, like=x), eps)


def _trace_with_jumps(
    system: System, task: Task, t: float, x: Tensor, length: int | None, jacobian: bool
) -> TracedDerivative:
    """The member's modes follow its parameters among its `own` numbers."""
    assert task.jumps is not None
    places, v = (
        Places(x.new_full((1,), t), x, system.params),
        noise(x.new_empty(1, length or system.n * jacobian), 0, 1),
    )
    member = jumps.JumpTrace(task.jumps, places)
    inputs = {"t": [places.t], "x": [x], "v": [v], "own": [*system.params.values(), *member.inputs]}
    trace = Trace(tensor for tensors in inputs.values() for tensor in tensors)
    watched = task.jumps.watched(trace.watch)
    with _recording(trace), Rewrites(trace):
        stability = member.stability(watched)
        outputs = {"f": stability.value}
        outputs |= _products(stability, task, v, length is not None, task.trace or jacobian)
        outputs |= member.outputs(watched, v if length else v.new_zeros(0))
        events = [outputs.pop("guards")]
        if task.events is not None:
            own = {name: batch[0] for name, batch in system.params.items()}
            with trace.watch:
                events.insert(0, task.events.function.of_member(places.t[0], x[0], own))
        outputs["events"] = torch.cat(events)
    function = Function(trace, inputs, outputs)
    eps = max(trace.watch.eps, torch.finfo(x.dtype).eps)
    return TracedDerivative(function, joined(function.weights, trace.origins, like=x), eps)


def _products(
    stability: Stability, task: Task, v: Tensor, velocity: bool, image: bool
) -> dict[str, Tensor]:
    found = dict.fromkeys(("velocity", "observed", "image"), v.new_zeros(0))
    if velocity:
        found |= zip(("velocity", "observed"), task.velocities(stability, v), strict=False)
    if image:
        found["image"] = replace(task, generator=Stability.apply).velocities(stability, v)[0]
    return found


@contextmanager
def _recording(trace: Trace) -> Iterator[None]:
    try:
        with trace:
            yield
        trace.require_complete()
    except Untraceable as reason:
        raise Unfusable(f"the field does not trace: {reason}") from None
    except Exception as error:  # Only the user's code and torch's derivatives of it ran.
        raise Unfusable(f"the field does not trace: {error!r:.200}") from error


def switches_of(program: Program) -> Ids:
    """The piecewise constant numbers that it computes from the time and the state."""
    switches = [n.ids for n in program.nodes if n.primitive.switches and not n.per_column]
    return np.concatenate([np.zeros(0, dtype=np.int64), *switches])


def with_branch(program: Program, wanted: bool) -> Program:
    """Add the output `branch`: one number that changes whenever the field crosses a kink.

    It is empty if it is not wanted, or if the field has no piecewise constant part.
    """
    graph = program.graph
    states = Values(graph, switches_of(program)[: None if wanted else 0])
    if states.ids.size:
        unrelated_weights = 1 + (np.arange(1, states.ids.size + 1) ** 2 * _GOLDEN_RATIO) % 1
        states = fold(ADD, states * unrelated_weights)
    outputs = program.outputs | {"branch": graph.gather(states.ids)}
    return Program.of(graph, program.inputs, outputs)


def _one_member(system: System, x: Tensor) -> tuple[System, Tensor]:
    """At a general point, on plain kernels, and with everything that varies as a tensor."""
    system, x = nearby(system, x, 1)
    system = system.planned(plain=True, style="batch" if system.plan.style == "batch" else "loop")
    if system.plan.clock is int:
        system = system.planned(clock=torch.int64)
    params = {name: values.clone() for name, values in system.params.items()}
    return replace(system, params=params), x
