"""The torchdiffeq engine. It runs every field, method and device, and carries gradients."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.engines import limits
from torchcdm.engines.memory import require_memory
from torchcdm.engines.orthonormal import factor, is_lost, polish
from torchcdm.engines.solver import Solver
from torchcdm.engines.stepping import Adaptive, along
from torchcdm.engines.tangent import Engine, Growth, Tally, Tangent, Task, Tick
from torchcdm.fields import System
from torchcdm.fields.layout import widest
from torchcdm.fields.replay import replayed
from torchcdm.status import Status

_LONGEST_INTERVAL = 64  # Longer segments save nothing, and cost more to take again.
_SCIPY_PIECES = 64
_COPIES = 32  # Of the packed state, held by the solver's stages and its interpolant.


class TorchdiffeqEngine(Engine):
    """Integrates the packed state y = (x, the frame's columns, running integrals) in segments."""

    name = "torchdiffeq"

    def __init__(
        self,
        system: System,
        task: Task,
        solver: Solver,
        state: Tangent,
        t: float,
        span: float,
        adjoint: bool = False,
    ) -> None:
        self.system, self.task, self.solver, self.adjoint = system, task, solver, adjoint
        _, self._length, self._k = state.frame.shape
        self._sums = task.sums(self._k)
        self._graph = torch.is_grad_enabled() and (state.requires_grad or bool(system.leaves))
        if self._graph and solver.name == "scipy_solver":
            raise ValueError("method='scipy_solver' carries no gradient: use torch.no_grad().")
        require_memory(_COPIES * state.x.nbytes * (self._k + 1), state.x, self._k)
        self._example = self._arguments(t, self._pack(state.x, state.frame))
        self._function: Callable[..., Tensor] = partial(self._derivative, system)
        self._replay = None
        brief = solver.steps(span, system.discrete) in range(16 if system.discrete else 4)
        unwieldy = system.plan.clock is int or (system.plan.style == "loop" and len(state.x) > 8)
        if not (brief or unwieldy):
            self._example[0] = self._example[0].detach().requires_grad_(self._graph)
            self._replay = replayed(self._derivative, system, *self._example)
        self._function = self._replay or self._function
        self._lean = self._replay is not None and not self._graph  # Nothing needs autograd.

    def compile(self) -> None:
        """Hand the traced derivative to torch.compile, which repays its build on long jobs."""
        if self._replay is not None and not self._graph:
            with suppress(Exception):  # It needs a C++ compiler, and is only ever a speed-up.
                with torch.compiler.set_stance("default"):
                    compiled = torch.compile(self._replay, dynamic=False)
                found, expected = compiled(*self._example), self._replay(*self._example)
                if (found - expected).norm() <= torch.finfo(found.dtype).eps ** 0.6 * found.norm():
                    self._function, self._lean = compiled, False

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        x, frame, coefficients, status = state.x, state.frame, state.coefficients, state.status
        k, c = coefficients.shape[1:]
        control, tally = state.control.clone(), Tally()
        total = x.new_zeros(len(x), 2 * k + c + self._sums)
        steps = self.solver.steps(span, self.system.discrete)
        if self.solver.name == "scipy_solver":
            steps = _SCIPY_PIECES
        aim, most = limits.strain(x.dtype, adaptive=steps is None or self.solver.dt is None)
        alive = status == Status.OK
        interval = self._interval(int(control[:, 2].min()))
        adaptive = None
        if steps is None and alive.any():
            adaptive = Adaptive(self.solver, control, alive, span, x.shape[1], frame.shape)
        done, end = 0.0, span if steps is None else steps  # In time, or in steps.

        while done != end and (alive := status == Status.OK).any():
            if not alive.all():  # Stand-ins keep NaN out of the shared parameters' gradients.
                x, frame, coefficients = (_stand_in(v, alive) for v in (x, frame, coefficients))
            y = self._pack(x, frame)
            with torch.inference_mode() if self._lean else nullcontext():
                if adaptive is not None:
                    y, reached, failures = self._adapt(adaptive, y, alive, t, done, end, interval)
                else:
                    count = int(min(interval, end - done))
                    y = self._stride(y, t + span * done / end, span / end, count)
                    reached, failures = done + count, torch.zeros_like(status)
            full = reached not in (done, end) if adaptive else reached - done == interval
            new_x, new_frame, new_coefficients, growth, strains = self._settle(y, coefficients)
            broken = ~new_x.isfinite().all(1) | (strains.isnan() & (interval == 1))
            failures = failures.where(failures > 0, Status.DIVERGED * (broken & alive))
            strain = float(strains.nan_to_num(torch.inf).where(alive, 0).max())
            if failures.any():
                status = status + failures
            elif strain > most and interval > 1:
                interval = max(1, interval // 4)
            else:
                x, frame, coefficients, done = new_x, new_frame, new_coefficients, reached
                total = tally.add(growth)
                if strain > aim or (full and strain * strain < aim):
                    interval = self._interval(interval // 2 if strain > aim else 2 * interval)
                if tick is not None:
                    tick(done / end)

        control[:, 2] = interval
        if adaptive is not None:
            control[:, 0], control[:, 1] = adaptive.step, adaptive.longest
            control[:, 3] = adaptive.peak
        x, frame, coefficients, total = (
            v.where((status == Status.OK).view(-1, *[1] * (v.ndim - 1)), torch.nan)
            for v in (x, frame, coefficients, total)
        )
        ended = replace(state, x=x, frame=frame, coefficients=coefficients)
        return replace(ended, status=status, control=control), Growth(total, k, c)

    def _derivative(self, system: System, y: Tensor, clock: Tensor | None = None) -> Tensor:
        """ẏ for a flow, and the next y for a map."""
        x, frame, _ = self._unpack(y)
        stability = system.linearize(clock, x)
        velocity, *stretched = self.task.velocities(stability, frame)
        parts = [stability.value, velocity.mT.flatten(1)]
        parts += [stability.trace()[:, None]] if self.task.trace else []
        return torch.cat(parts + [(frame.mT @ v).flatten(1) for v in stretched], 1)

    def _arguments(self, t: float | Tensor, y: Tensor) -> list[Tensor]:
        clock = self.system.clock(t)
        return [y] if clock is None else [y, clock]

    def _flow(self, origin: float) -> Callable[[Tensor, Tensor], Tensor]:
        """ẏ in the time since `origin`, which keeps its digits late in a long run."""
        if self.system.plan.clock is None:
            return lambda _, y: self._function(y)
        return lambda t, y: self._function(*self._arguments(origin + t.to(widest(y.device)), y))

    def _stride(self, y: Tensor, t: float, step: float, count: int) -> Tensor:
        """`count` equal steps."""
        if self.system.discrete:
            for index in range(round(t), round(t) + count):
                y = self._function(*self._arguments(index, y))
            return y
        grid = step * torch.arange(count + 1, dtype=widest(y.device), device=y.device)
        return along(self._flow(t), y, grid, self.solver, self._adjoint_parameters())

    def _adapt(
        self, steps: Adaptive, y: Tensor, alive: Tensor, t: float, at: float, end: float, count: int
    ) -> tuple[Tensor, float, Tensor]:
        """Up to `count` adaptive steps. For the adjoint, a first pass only chooses them."""
        flow, adjoint = self._flow(t + at), self._adjoint_parameters()
        with torch.set_grad_enabled(torch.is_grad_enabled() and adjoint is None):
            reached, times, failures = steps.run(flow, y, alive, at, end, count)
        if adjoint is not None and not failures.any():
            grid = y.new_tensor(
                sorted({time - at for time in times}, key=abs), dtype=widest(y.device)
            )
            reached = along(flow, y, grid, self.solver, adjoint) if len(grid) > 1 else y
        return reached, times[-1], failures

    def _adjoint_parameters(self) -> tuple[Tensor, ...] | None:
        wanted = self.adjoint and self._graph and torch.is_grad_enabled()
        return self.system.leaves if wanted else None

    def _settle(self, y: Tensor, coefficients: Tensor) -> tuple[Tensor, ...]:
        """Orthonormalise. Returns x, Q, C, the growth, and how distorted each frame had become."""
        x, frame, sums = self._unpack(y)
        size, k, c = coefficients.shape
        if self.task.turns:
            q = polish(frame)
            growth = torch.cat([y.new_zeros(size, 2 * k + c), sums], 1)
            broken = ~q.isfinite().all(2).all(1)
            return x.where(~broken[:, None], torch.nan), q, coefficients, growth, y.new_ones(size)
        q, r = factor(frame)
        lengths, diagonal = vector_norm(frame.detach(), dim=1), r.diagonal(0, 1, 2)
        lost = is_lost(frame.detach(), r.detach())
        diagonal = diagonal.where(~lost, torch.finfo(y.dtype).eps * lengths)
        carried = r @ coefficients
        scales = vector_norm(carried, dim=1)
        carried = carried / scales.where(scales > 0, 1)[:, None]
        growth = torch.cat([_log(diagonal), lost.to(y.dtype), _log(scales), sums], 1)
        with torch.no_grad():
            strains = torch.maximum(lengths / diagonal, (diagonal.log().abs() / 4).exp())
            strains = strains.where(~lost, math.inf).where(lengths.isfinite(), math.nan)
        return x, q, carried, growth, strains.amax(1)

    def _interval(self, wanted: int) -> int:
        return limits.POLISH_INTERVAL if self.task.turns else min(max(wanted, 1), _LONGEST_INTERVAL)

    def _pack(self, x: Tensor, frame: Tensor) -> Tensor:
        return torch.cat([x, frame.mT.flatten(1), x.new_zeros(len(x), self._sums)], 1)

    def _unpack(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, columns, sums = y.split([self.system.n, self._k * self._length, self._sums], 1)
        return x, columns.unflatten(1, (self._k, self._length)).mT, sums


def _log(values: Tensor) -> Tensor:
    """ln, with a zero gradient at zero."""
    return values.where(values != 0, 1).log().where(values != 0, -math.inf)


def _stand_in(values: Tensor, alive: Tensor) -> Tensor:
    first = values.detach().index_select(0, alive.byte().argmax()[None])
    return values.where(alive.view(-1, *[1] * (values.ndim - 1)), first)
