"""One call of a kernel as one operation of autograd.

Its inputs are the starts and every tensor that the field read, so contexts, fast weights, hooks and
DDP work as they do for any operation. The backward pass never runs the user's Python.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.compiler.interpreter import interpret
from torchcdm.engines.compiled.kernel import Kernel
from torchcdm.engines.compiled.members import Members
from torchcdm.engines.eager import advance_by
from torchcdm.engines.tangent import Growth, Interval, Tangent, Tick
from torchcdm.fields import Stability, never_compiled, own_modes
from torchcdm.fields.kernels.muting import muted
from torchcdm.fields.stability import Route
from torchcdm.methods import Solver


@dataclass(frozen=True)
class _Call:
    """All of a call but the tensors that a gradient may reach."""

    kernel: Kernel
    solver: Solver
    interval: Interval
    status: Tensor
    control: Tensor
    tick: Tick | None

    def start(self, x: Tensor, frame: Tensor, coefficients: Tensor) -> Tangent:
        return Tangent(x, frame, coefficients, self.status, self.control)


def advance_with_gradient(
    kernel: Kernel,
    members: Members,
    solver: Solver,
    state: Tangent,
    interval: Interval,
    tick: Tick | None,
) -> tuple[Tangent, Growth]:
    if kernel.source.shape.inputs:
        first, steps = map(int, interval)
        members, interval = members.during(first, steps), (0.0, steps)
    call = _Call(kernel, solver, interval, state.status, state.control, tick)
    vectors = state.x, state.frame, state.coefficients
    *ended, growth = _Advance.apply(call, *vectors, kernel.weights, members.params, members.inputs)
    return Tangent(*ended), Growth(growth, *state.coefficients.shape[1:])


class _Advance(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: _Call, *tensors: Tensor) -> tuple[Tensor, ...]:
        x, frame, coefficients, _, params, inputs = tensors
        members, start = Members(params, inputs), call.start(x, frame, coefficients)
        end, growth = call.kernel(members, call.solver, start, [call.interval], tick=call.tick)
        ctx.call = replace(call, tick=None)
        ctx.save_for_backward(*tensors, end.status)
        ctx.mark_non_differentiable(end.status, end.control)
        return end.x, end.frame, end.coefficients, end.status, end.control, growth.packed[0]

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        *tensors, status = ctx.saved_tensors
        call, of_results = ctx.call, (*cotangents[:3], cotangents[5])
        if torch.is_grad_enabled():  # In a backward pass, that means create_graph=True.
            return None, *_with_graph(call, tensors, of_results)
        x, frame, coefficients, _, params, inputs = tensors
        members, start = Members(params, inputs), call.start(x, frame, coefficients)
        end_bar = replace(call.start(*of_results[:3]), status=status)
        found = call.kernel.reverse(
            members, call.solver, start, call.interval, end_bar, growth_bar=of_results[3]
        )
        wanted = ctx.needs_input_grad[1:]
        return None, *(each if wants else None for each, wants in zip(found, wanted, strict=True))


@own_modes()
def _with_graph(
    call: _Call, tensors: list[Tensor], cotangents: tuple[Tensor, ...]
) -> list[Tensor | None]:
    """The gradients as functions that can be differentiated, from the trace in eager torch."""
    # Stand-ins end this pass here: hooks and the caller's graph belong to the outer one.
    tensors = [tensor.clone() for tensor in tensors]
    x, frame, coefficients, weights, params, inputs = tensors
    function, shape = call.kernel.function, call.kernel.source.shape

    def linearize(t: Tensor | float, states: Tensor) -> Stability:
        drive = inputs[int(t)].to(x.dtype) if shape.inputs else params[:, :0]
        time = torch.as_tensor(t).to(x).reshape(1)[: len(function.inputs["t"])]

        def member(state: Tensor, own: Tensor) -> Tensor:
            return interpret(function, "f", {"t": time, "x": state, "own": own}, weights).flatten()

        def field(batch: Tensor) -> Tensor:
            own = torch.cat([drive, params], 1)
            with suppress(RuntimeError):  # Some operations have no batched form.
                return muted(torch.vmap(member), batch, own)
            return torch.stack([*map(member, batch, own)])

        return Stability(field, states, Route(), graph=True)

    start = call.start(x, frame, coefficients)
    kernel = call.kernel
    end, growth = advance_by(
        linearize, kernel.problem, kernel.task, call.solver, start, call.interval
    )
    results = end.x, end.frame, end.coefficients, growth.packed
    used = [pair for pair in zip(results, cotangents, strict=True) if pair[0].requires_grad]
    wanted = [tensor for tensor in tensors if tensor.requires_grad]
    outputs, output_bars = zip(*used, strict=True)
    found = iter(
        torch.autograd.grad(outputs, wanted, output_bars, create_graph=True, allow_unused=True)
    )
    return [next(found) if tensor.requires_grad else None for tensor in tensors]
