"""Build the kernel for one job, prove it against the eager field, and feed it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.engines import limits
from torchcdm.engines.fused.build import find_compiler, vector_bytes
from torchcdm.engines.fused.graph import Unfusable
from torchcdm.engines.fused.host import HostKernel
from torchcdm.engines.fused.job import Job, Kernel
from torchcdm.engines.fused.lowering import lower
from torchcdm.engines.fused.source import Source, write_source
from torchcdm.engines.solver import Solver
from torchcdm.engines.tangent import Growth, Tangent, Task, Tick
from torchcdm.fields import System
from torchcdm.fields.probes import nearby, noise

_SMALL_STATE, _SMALL_WORK = 160, 3000  # Up to these, a member lives in one lane or CUDA thread.
_TINY_WORK = 250  # Up to this, the field is inlined into every stage.
_SECONDS_PER_LINE = 0.004
_MOST_LINES = 6000


class FusedEngine:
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
        x, (_, length, k) = state.x, state.frame.shape
        if not system.discrete and solver.name not in ("rk4", "dopri5"):
            raise Unfusable(f"it has only 'rk4' and 'dopri5', not {solver.name!r}")
        if x.device.type != "cpu":
            raise Unfusable(f"it does not run on {x.device.type}")
        find_compiler()
        with torch.no_grad():
            program = lower(system, task, t, x, length)
        source = write_source(program, k, vector_bytes() // x.element_size())
        if len(source.lines) > min(_MOST_LINES, budget / _SECONDS_PER_LINE):
            raise Unfusable("the field has too many separate operations to be worth compiling")
        if system.discrete and source.timed and t + span > 1 / torch.finfo(x.dtype).eps:
            raise Unfusable(f"{x.dtype} cannot count so many steps")

        self._sums = task.trace + task.turns * k * k
        self._pool = x.new_tensor(source.pool)
        self._tables = x.new_tensor(source.tables, dtype=torch.int32)
        self._members = _member_tensors(system, x)
        self.defines = self._defines(source, state)
        self.text = source.text(self.defines)
        size = system.n + k * length + self._sums + k * (k + state.coefficients.shape[2])
        work = (16 * (size + 128) + self._members[0].shape[1] + source.scratch) * x.element_size()
        work += 0 if system.inputs is None else system.inputs[0, 0].numel() * x.element_size()
        self._kernel: Kernel = HostKernel(self.text, int(self.defines["LANES"]), work)
        for time in {t, t + span // 3, t + span - 1} if system.discrete else (t, t + 0.618 * span):
            self._verify(state, max(time, t) if system.discrete else time, program.eps)

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        self.system.require_inputs(t, t + span)
        return self._call(state, self._members, t, span, tick)

    def _call(
        self,
        state: Tangent,
        members: tuple[Tensor, Tensor],
        t: float,
        span: float,
        tick: Tick | None,
    ) -> tuple[Tangent, Growth]:
        size, k, c = state.coefficients.shape
        x, frame, coefficients, status, control = (
            part.detach().clone(memory_format=torch.contiguous_format)
            for part in (
                state.x,
                state.frame.mT,
                state.coefficients.mT,
                state.status,
                state.control,
            )
        )
        growth = control.new_zeros(size, 2 * k + c + self._sums)
        tensors = (
            x,
            frame,
            coefficients,
            *members,
            self._pool,
            self._tables,
            control,
            growth,
            status,
        )
        job = Job(
            *(tensor.data_ptr() for tensor in tensors),
            members=size,
            steps=self.solver.steps(span, self.system.discrete) or 0,
            input_members=members[1].shape[1],
            t=t,
            span=span,
            rtol=self.solver.tolerance(x.dtype),
            atol=self.solver.atol or 0,
            max_step=self.solver.dt or math.inf,
        )
        self._kernel(job, tick)
        return Tangent(x, frame.mT, coefficients.mT, status, control), Growth(
            growth.to(x.dtype), k, c
        )

    def _defines(self, source: Source, state: Tangent) -> dict[str, float]:
        system, x, (_, length, k) = self.system, state.x, state.frame.shape
        adaptive = self.solver.steps(1, system.discrete) is None
        compact = system.n + k * length + self._sums <= _SMALL_STATE
        small = compact and source.work <= _SMALL_WORK and not source.dense
        aim, most = limits.strain(x.dtype, adaptive)
        params, inputs = self._members
        return {name: value for name, value in vars(limits).items() if name.isupper()} | {
            "DOUBLE": int(x.dtype == torch.float64),
            "VECTOR": vector_bytes(),
            "LANES": vector_bytes() // x.element_size() if small else 1,
            "SMALL": int(small),
            "TINY_FIELD": int(small and source.work <= _TINY_WORK and not self._sums),
            "NX": system.n,
            "NV": length,
            "NK": k,
            "NC": state.coefficients.shape[2],
            "NP": params.shape[1],
            "NU": inputs.shape[2],
            "DISCRETE": int(system.discrete),
            "ADAPTIVE": int(adaptive),
            "TIMED": int(source.timed),
            "TURNS": int(self.task.turns),
            "TRACE": int(self.task.trace),
            "STRAIN_AIM": aim,
            "STRAIN_MOST": most,
        }

    @torch.no_grad()
    def _verify(self, state: Tangent, t: float, eps: float) -> None:
        """Compare the kernel's derivatives with the eager field's, away from the traced point."""
        system, x = nearby(self.system, state.x, 2)
        x = x * (1 + noise(x, 5) / 32)
        frame = noise(x.new_empty(len(x), state.frame.shape[1]), 6, state.frame.shape[2])
        if system.inputs is not None:  # Only the present row is needed.
            system, t = replace(system, inputs=system.inputs[int(t) : int(t) + 1]), 0
        probe = Tangent.start(x, frame, state.coefficients[0])
        found, _ = self._call(probe, _member_tensors(system, x), t, 0.0, None)
        stability = system.stability(t, x)
        ends = [0, -1]
        pairs = [
            (found.x, stability.value),
            (found.frame[..., ends], self.task.velocities(stability, frame[..., ends])[0]),
        ]
        for fused, eager in pairs:
            scale = float(eager.nan_to_num(0, 0, 0).abs().max()) + eps**0.5 * float(x.abs().max())
            if not torch.allclose(fused, eager, rtol=0, atol=eps**0.45 * scale, equal_nan=True):
                raise Unfusable("its kernel does not match the field itself", fault=True)


def _member_tensors(system: System, x: Tensor) -> tuple[Tensor, Tensor]:
    """The parameters (B, p), and the inputs (T, B or 1, m)."""
    params = [values.detach().reshape(len(x), -1) for values in system.params.values()]
    inputs = x.new_zeros(0, 1, 0)
    if system.inputs is not None:
        inputs = system.inputs[:, :1] if system.inputs.stride(1) == 0 else system.inputs
        inputs = inputs.detach().reshape(*inputs.shape[:2], -1).to(x.dtype).contiguous()
    return torch.cat([x.new_zeros(len(x), 0), *params], 1), inputs
