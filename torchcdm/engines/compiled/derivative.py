"""Trace one member's field with one column of its frame, as a program for the compiler."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcdm.compiler import Function, Program, Rewrites, Trace, Unfusable, lower
from torchcdm.compiler.ops.reduction import fold
from torchcdm.compiler.primitives.elementwise import ADD
from torchcdm.compiler.values import Values
from torchcdm.engines.tangent import Task
from torchcdm.fields import Stability, System
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.tracing import Untraceable

_PER_COLUMN = ("v", "velocity", "observed", "image")
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class TracedDerivative:
    """From t, x, a column v and the member's `own` numbers, to what the task needs.

    That is f, and the column's `velocity` Gv, `observed` Ov and `image` Av, and the values of
    the `events`. Those that the task does not need are empty.
    """

    function: Function
    eps: float  # The coarsest precision that the eager field uses.

    def program(self, width: int) -> Program:
        return lower(self.function, _PER_COLUMN, width)


def trace_derivative(
    system: System, task: Task, t: float, x: Tensor, length: int | None
) -> TracedDerivative:
    """`length` is that of a column, or None if there are none.

    If gradients are enabled, the weights that want them are learnt.
    """
    learns = torch.is_grad_enabled()
    if learns and system.plan.route.trains is False:
        raise Unfusable("autograd's gradient through the field's Jacobian is wrong")
    if system.plan.size not in (None, 1):
        raise Unfusable("the field takes only the whole batch; vary its members with params")
    system, x = _one_member(system, x)
    clock = system.clock(t)
    clock = None if clock is None else clock.clone()
    v = noise(x.new_empty(1, length or 0), 0, 1)
    inputs = {"t": [], "x": [x], "v": [v], "own": list(system.params.values())}
    if clock is not None:
        inputs["t" if system.inputs is None else "own"].insert(0, clock)

    if task.events is not None and not inputs["t"]:
        inputs["t"].append(x.new_full((), t))

    x.requires_grad_(learns)
    trace = Trace((tensor for tensors in inputs.values() for tensor in tensors), learns)
    try:
        with trace:
            with Rewrites(trace):
                stability = replace(system, watch=trace.watch).linearize(clock, x)
            results = {"f": stability.value}
            if length:
                results |= zip(
                    ("velocity", "observed"), task.velocities(stability, v), strict=False
                )
            if task.trace:
                results["image"] = replace(task, generator=Stability.apply).velocities(
                    stability, v
                )[0]
            if task.events is not None:
                own = {name: values[0] for name, values in system.params.items()}
                with Rewrites(trace), trace.watch:
                    results["events"] = task.events.function.of_member(
                        inputs["t"][0].to(x), x[0], own
                    )
        trace.require_complete()
    except Untraceable as reason:
        raise Unfusable(f"the field does not trace: {reason}") from None
    except Exception as error:  # Only the user's code and torch's derivatives of it ran.
        raise Unfusable(f"the field does not trace: {error!r:.200}") from error
    names = ("f", "velocity", "observed", "image", "events")
    function = Function(trace, inputs, {name: results.get(name, x.new_zeros(0)) for name in names})
    return TracedDerivative(function, max(trace.watch.eps, torch.finfo(x.dtype).eps))


def with_branch(program: Program, wanted: bool) -> Program:
    """Add the output `branch`: one number that changes whenever the field crosses a kink.

    It is empty if it is not wanted, or if the field has no piecewise constant part.
    """
    graph = program.graph
    switches = [
        n.ids for n in program.nodes if wanted and n.primitive.switches and not n.per_column
    ]
    states = Values(graph, np.concatenate([np.zeros(0, dtype=np.int64), *switches]))
    if switches:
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
