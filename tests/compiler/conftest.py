import pytest
import torch

import torchcdm as cdm
from torchcdm.engines import Tangent, Task
from torchcdm.engines.compiled.kernel import Kernel, compile_field
from torchcdm.engines.compiled.members import Members
from torchcdm.fields import bind
from torchcdm.methods import Solver


class Compiled:
    """A field's kernel, with none of the engine's own checks of it."""

    def __init__(self, field, start, k=2):
        with torch.no_grad():
            self.system, x = bind(field, start)
        self.solver = Solver() if isinstance(field, cdm.Map) else Solver("euler", dt=0.1)
        state = Tangent.start(x, torch.eye(self.system.n, k, dtype=x.dtype))
        compilation = compile_field(self.system, Task(), self.solver, state, 0)
        self.source = compilation.source
        self.kernel = Kernel(compilation, self.system.problem, Task(), x)

    @torch.no_grad()
    def fused(self, x, v, t=0):
        """f and Av."""
        members = Members.of(self.system, x)
        found, _ = self.kernel(members, self.solver, Tangent.start(x, v), [(t, 0.0)])
        return found.x, found.frame

    @torch.no_grad()
    def eager(self, x, v, t=0):
        stability = self.system.stability(t, x)
        return stability.value, stability.apply(v)


@pytest.fixture(scope="session")
def compiled():
    return Compiled


@pytest.fixture(scope="session")
def assert_compiles():
    """Check that a function of one member's flat state gives torch's own value and tangents."""

    def check(function, x, tolerance=None, k=2, t=0):
        tolerance = tolerance or (1e-10 if x.dtype == torch.float64 else 2e-4)
        start = x.nan_to_num(1, 1, 1).clamp(-2, 2)
        kernel = Compiled(cdm.Field(function, batched=False), start, k)
        v = torch.randn(*x.shape, k, dtype=x.dtype)
        found, expected = kernel.fused(x, v, t), kernel.eager(x, v, t)
        torch.testing.assert_close(found, expected, rtol=tolerance, atol=tolerance, equal_nan=True)
        return kernel

    return check
