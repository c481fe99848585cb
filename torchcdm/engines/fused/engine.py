"""Build the kernel for one job, prove it against the eager field, and feed it."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.engines.eager import TorchdiffeqEngine
from torchcdm.engines.fused.blueprint import Blueprint, draw_up
from torchcdm.engines.fused.cuda import CudaKernel
from torchcdm.engines.fused.graph import Unfusable
from torchcdm.engines.fused.host import HostKernel
from torchcdm.engines.fused.job import Job, Kernel
from torchcdm.engines.fused.members import Members
from torchcdm.engines.rates import fastest_rate
from torchcdm.engines.tangent import Engine, Growth, Leg, Tangent, Task, Tick
from torchcdm.fields import System
from torchcdm.fields.probes import nearby, noise
from torchcdm.methods import Solver

KERNELS: dict[str, Callable[[Blueprint, torch.device], Kernel]] = {
    "cpu": HostKernel,
    "cuda": CudaKernel,
}
_SECONDS_PER_LINE = 0.004
_MOST_LINES = 6000
# The kernel and torch round an angle differently. Moving the state and the time by these multiples
# of the precision shows how far that alone can move the result.
_ROUND_OFFS = (-4, -2, -1, 1, 2, 4)
_rehearsed: set[int] = set()


class FusedEngine(Engine):
    name = "fused"

    def __init__(
        self,
        system: System,
        task: Task,
        solver: Solver,
        state: Tangent,
        t: float,
        span: float,
        budget: float = math.inf,
    ) -> None:
        """Raises `Unfusable` if it cannot run the job, or cannot be built in `budget` seconds."""
        self.system, self.task, self.solver = system, task, solver
        x = state.x
        if not system.discrete and solver.name not in ("rk4", "dopri5"):
            raise Unfusable(f"it has only 'rk4' and 'dopri5', not {solver.name!r}")
        if x.device.type not in KERNELS:
            raise Unfusable(f"it does not run on {x.device.type}")
        self.blueprint = draw_up(system, task, solver, state, t)
        source = self.blueprint.source
        if len(source.lines) > min(_MOST_LINES, budget / _SECONDS_PER_LINE):
            raise Unfusable("the field has too many separate operations to be worth compiling")
        if system.discrete and source.timed and t + span > 1 / torch.finfo(x.dtype).eps:
            raise Unfusable(f"{x.dtype} cannot count so many steps")
        self._constants = x.new_tensor(source.pool), x.new_tensor(source.tables, dtype=torch.int32)
        self._members = Members.of(system, x)
        self._kernel = KERNELS[x.device.type](self.blueprint, x.device)
        with torch.no_grad():
            self._verify(state, t)
            if system.plan.clock not in (None, "input"):
                self._verify(state, t + (span - 1 if system.discrete else 0.618 * span))
            if isinstance(self._kernel, CudaKernel) and id(self._kernel.function) not in _rehearsed:
                self._rehearse(state, t, span)
                _rehearsed.add(id(self._kernel.function))

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        self.system.require_inputs(t, t + span)
        state, growth = self._call(state, self._members, [(t, span)], tick)
        return state, replace(growth, packed=growth.packed[0])

    def follow(
        self, state: Tangent, legs: list[Leg], tick: Tick | None = None, keep: bool = False
    ) -> tuple[Tangent, Growth]:
        if isinstance(self._kernel, CudaKernel):  # A launch cannot be watched or interrupted.
            return super().follow(state, legs, tick, keep)
        self.system.require_inputs(legs[0][0], sum(legs[-1]))
        return self._call(state, self._members, legs, tick, keep)

    def _call(
        self,
        state: Tangent,
        members: Members,
        legs: list[Leg],
        tick: Tick | None = None,
        keep: bool = False,
    ) -> tuple[Tangent, Growth]:
        size, k, c = state.coefficients.shape
        parts = (state.x, state.frame.mT, state.coefficients.mT, state.status, state.control)
        start = [part.contiguous() for part in parts]
        end = [part.new_empty([len(legs)] * keep + list(part.shape)) for part in start]
        x, frame, coefficients, status, control = end
        growth = control.new_empty(len(legs), size, 2 * k + c + self.task.sums(k))
        given = (members.params, members.inputs, members.input_offsets, *self._constants)
        job = Job(
            *(tensor.data_ptr() for tensor in (*start, *end, growth, *given)),
            members=size,
            input_step=members.inputs.stride(0),
            input_stride=members.inputs.stride(2),
            keep=keep,
            rtol=self.solver.tolerance(x.dtype),
            atol=self.solver.atol or 0,
            max_step=self.solver.dt or math.inf,
        )
        steps = self.system.problem.steps
        self._kernel(job, [(t, span, steps(self.solver, span) or 0) for t, span in legs], tick)
        ended = Tangent(x, frame.mT, coefficients.mT, status, control)
        return ended, Growth(growth.to(x.dtype), k, c)

    def _verify(self, state: Tangent, t: float) -> None:
        """Compare the kernel's derivatives with the eager field's, away from the traced point."""
        system, x = nearby(self.system, state.x, 2)
        x = x * (1 + noise(x, 5) / 32)
        frame = noise(x.new_empty(len(x), state.frame.shape[1]), 6, state.frame.shape[2])
        if system.inputs is not None:  # Only the present row is needed.
            system, t = replace(system, inputs=system.inputs[int(t) : int(t) + 1]), 0
        probe = Tangent.start(x, frame, state.coefficients[0])
        found, _ = self._call(probe, Members.of(system, x), [(t, 0.0)])

        def eager(blur: float = 0.0) -> tuple[Tensor, Tensor]:
            time = t if system.discrete else t * (1 + blur)
            stability = system.stability(time, x * (1 + blur))
            return stability.value, self.task.velocities(stability, frame[..., -1:])[0]

        eps = self.blueprint.eps
        for part, (fused, exact) in enumerate(
            zip((found.x, found.frame[..., -1:]), eager(), strict=True)
        ):
            if not _is_close(fused, exact, eps**0.45):
                blurred = (eager(count * eps)[part] for count in _ROUND_OFFS)
                slack = max(_size(other - exact) for other in blurred)
                _require_close(fused, exact, eps**0.45, 2 * slack)

    def _rehearse(self, state: Tangent, t: float, span: float) -> None:
        """Take a few steps on both engines, with more members than one block of threads holds."""
        system, x = nearby(self.system, state.x, 70)
        probe = Tangent.start(x, state.frame[0], state.coefficients[0])
        step = 1 if system.discrete else self.solver.dt
        step = step or 0.1 / max(fastest_rate(system, t, x), 1 / abs(span))
        span = math.copysign(min(abs(span), 4 * step), span)
        found = self._call(probe, Members.of(system, x), [(t, span)])
        reference = TorchdiffeqEngine(system, self.task, self.solver, probe, t, span)
        expected = reference.advance(probe, t, span)
        tolerance = self.blueprint.eps**0.4
        if self.blueprint.defines["ADAPTIVE"]:
            tolerance += 100 * self.solver.tolerance(x.dtype)
        _require_close(found[0].x, expected[0].x, tolerance)
        _require_close(found[0].frame[..., 0], expected[0].frame[..., 0], tolerance)
        _require_close(found[1].logs[0, :, 0].exp(), expected[1].logs[:, 0].exp(), tolerance)


def _size(values: Tensor) -> float:
    return float(values.nan_to_num(0, 0, 0).abs().max())


def _is_close(fused: Tensor, eager: Tensor, tolerance: float, slack: float = 0.0) -> bool:
    return torch.allclose(fused, eager, 0, tolerance * _size(eager) + slack, equal_nan=True)


def _require_close(fused: Tensor, eager: Tensor, tolerance: float, slack: float = 0.0) -> None:
    if not _is_close(fused, eager, tolerance, slack):
        raise Unfusable("its kernel does not match the field itself", fault=True)
