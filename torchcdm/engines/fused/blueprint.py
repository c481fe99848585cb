"""The whole text of one job's kernel: its sizes and switches, the field, and the fixed headers."""

from dataclasses import dataclass
from importlib import resources

import torch

from torchcdm.engines import limits
from torchcdm.engines.fused.build import vector_bytes
from torchcdm.engines.fused.lowering import lower
from torchcdm.engines.fused.members import input_type
from torchcdm.engines.fused.source import Source, write_source
from torchcdm.engines.tangent import Tangent, Task
from torchcdm.fields import System
from torchcdm.methods import Solver

_SMALL_STATE, _SMALL_WORK = 160, 3000  # Up to these, a member lives in one lane or CUDA thread.
_TINY_WORK = 250  # Up to this, the field is inlined into every stage.


def _read(*names: str) -> str:
    folder = resources.files(__package__)
    return "\n".join(folder.joinpath(f"{name}.h").read_text("utf-8") for name in names)


# Read on import, so that an upgrade during a long job cannot mix two releases.
_BEFORE, _AFTER = _read("types", "functions", "dense"), _read("steps", "kernel")


@dataclass(frozen=True)
class Blueprint:
    """Nothing here depends on the batch, so a member meets the same code in any batch."""

    source: Source
    defines: dict[str, float]
    eps: float  # The coarsest precision that the eager field uses.
    input_type: str

    @property
    def small(self) -> bool:
        return bool(self.defines["SMALL"])

    @property
    def work_bytes(self) -> int:
        """A bound on the memory that one thread cuts its arrays from."""
        size = {name: int(self.defines[name]) for name in ("NX", "NV", "NK", "NC", "NP", "NU")}
        state = size["NX"] + size["NK"] * (size["NV"] + size["NK"] + size["NC"])
        return 8 * (16 * (state + 128) + size["NP"] + size["NU"] + self.source.scratch)

    def lanes(self) -> int:
        """How many members one of the host's vectors holds."""
        return vector_bytes() // (8 if self.defines["DOUBLE"] else 4) if self.small else 1

    def text(self, lanes: int) -> str:
        defines = self.defines | {
            "LANES": lanes,
            "VECTOR": vector_bytes(),
            "INPUT": self.input_type,
        }
        head = [f"#define {name} {value}" for name, value in defines.items()]
        return "\n".join([*head, _BEFORE, "FIELD {", *self.source.lines, "}", _AFTER])


@torch.no_grad()
def draw_up(system: System, task: Task, solver: Solver, state: Tangent, t: float) -> Blueprint:
    x, (_, length, k) = state.x, state.frame.shape
    program = lower(system, task, t, x, length)
    source = write_source(program, k, vector_bytes() // x.element_size())
    adaptive = system.problem.steps(solver, 1) is None
    compact = system.n + k * length + task.sums(k) <= _SMALL_STATE
    small = compact and source.work <= _SMALL_WORK and not source.dense
    aim, most = limits.strain(x.dtype, adaptive)
    constants = {name: value for name, value in vars(limits).items() if name.isupper()}
    sizes = {
        "NX": system.n,
        "NV": length,
        "NK": k,
        "NC": state.coefficients.shape[2],
        "NP": sum(values[0].numel() for values in system.params.values()),
        "NU": 0 if system.inputs is None else system.inputs[0, 0].numel(),
    }
    switches = {
        "DOUBLE": x.dtype == torch.float64,
        "SMALL": small,
        "TINY_FIELD": small and source.work <= _TINY_WORK and not task.sums(k),
        "DISCRETE": system.discrete,
        "ADAPTIVE": adaptive,
        "TIMED": source.timed,
        "TURNS": task.turns,
        "TRACE": task.trace,
    }
    defines = constants | {"STRAIN_AIM": aim, "STRAIN_MOST": most} | sizes
    defines |= {name: int(on) for name, on in switches.items()}
    return Blueprint(source, defines, program.eps, input_type(system))
