"""The columns that no longer govern each member's steps. See `engines/fast_columns.py`."""

import torch
from torch import Tensor

from torchcdm.engines import fast_columns
from torchcdm.engines.eager.own_steps import Steps
from torchcdm.engines.eager.passage import Stepper
from torchcdm.engines.tangent import Growth
from torchcdm.methods import Radau, radau


class ReleasedColumns:
    def __init__(self, stepper: Stepper, control: Tensor) -> None:
        """It keeps its counts in `control`, which is as in `Tangent` and on the CPU."""
        packing, method = stepper.packing, stepper.method
        assert isinstance(method, Radau)
        self._packing, self._method, self._solver = packing, method, stepper.solver
        self._from_trace = fast_columns.takes_last_from_trace(
            method, packing.task, packing.n, packing.k
        )
        self._governable = packing.k - self._from_trace
        self._one_more_than_released = control[:, 2]
        self._unresolved = torch.zeros(len(control), packing.k, dtype=torch.bool, device="cpu")

    def overlook(self, steps: Steps, error: Tensor) -> None:
        """Take them out of the attempts' errors in place, and note which are unresolved."""
        rtol = self._solver.tolerance(error.dtype)
        resolved = max(rtol, radau.RESOLVED_ERROR / self._method.averaging_slack(rtol))
        _, errors, _ = self._packing.unpack(error)
        _, sizes, _ = self._packing.unpack(torch.maximum(steps.y.abs(), steps.z.abs()))
        is_resolved = (errors.abs().amax(1) <= resolved * sizes.amax(1)).cpu()

        governing = self._governable + 1 - self._one_more_than_released[steps.member]
        is_released = torch.arange(self._packing.k, device="cpu") >= governing[:, None]
        self._unresolved[steps.member] = (is_released & ~is_resolved).cumsum(1) > 0
        errors *= ~is_released[:, None].to(error.device)  # A NaN stays, and rejects the step.

    def review(self, member: Tensor, growth: Growth, fraction_done: Tensor) -> None:
        """After these members' steps, count what was unresolved in the batch's `growth`."""
        growth.lost[member] += self._unresolved[member].to(growth.lost)
        allowance = fast_columns.FREE_DECAY + fast_columns.DECAY_PER_INTERVAL * fraction_done
        is_spent = growth.logs[member].cpu() <= -allowance[:, None]
        is_released = (is_spent | (growth.lost[member].cpu() > 0)).cumsum(1) > 0
        self._one_more_than_released[member] = (
            1 + is_released[:, : self._governable].sum(1).double()
        )

    def complete(self, growth: Growth) -> None:
        if self._from_trace:
            fast_columns.complete_from_trace(growth)
