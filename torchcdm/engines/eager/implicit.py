"""Implicit steps, each member with its own. `methods/radau.py` explains them."""

import torch
from torch import Tensor

from torchcdm.engines.eager.adaptive import absolute_tolerance
from torchcdm.engines.eager.jumps import PiecewiseField
from torchcdm.engines.eager.own_steps import OwnStepper, Steps
from torchcdm.engines.eager.passage import Stepper
from torchcdm.engines.fast_columns import takes_last_from_trace
from torchcdm.fields import Stability
from torchcdm.fields.scattered import Points, ScatteredField
from torchcdm.methods import Radau, radau


class ImplicitStepper(OwnStepper):
    """The state and the columns have the same Jacobian, so one factorisation serves them all."""

    def __init__(
        self, stepper: Stepper, field: ScatteredField | PiecewiseField, t: float, span: float
    ) -> None:
        super().__init__(stepper, field, t, span)
        assert isinstance(stepper.method, Radau)
        self._method, self._solver = stepper.method, stepper.solver
        packing = stepper.packing
        self._ignores_last = takes_last_from_trace(self._method, packing.task, self.n, packing.k)

    def take(self, member: Tensor, start: Tensor, end: Tensor, length: Tensor, y: Tensor) -> Steps:
        slopes = y.new_zeros(len(y), len(self._method.error_weights), y.shape[1])
        steps = Steps(member, start, end, length, y, y.clone(), slopes)
        first, last = self._edges(steps)
        shifted = self._factored(steps, first)
        unknowns, last_change = self._iterate(steps, shifted)

        steps.z.add_(length.to(y)[:, None] * unknowns[:, -1])
        edges = self._slopes(member, torch.stack([first, last], 1), torch.stack([y, steps.z], 1))
        error = self._truncation_error(shifted, edges[:, 0], unknowns)
        slopes[:, 0], slopes[:, -1] = edges.unbind(1)
        slopes[:, 1:-2] = unknowns
        slopes[:, -2] = radau.UNSOLVED_WEIGHT * last_change + error
        return steps

    def _factored(self, steps: Steps, elapsed: Tensor) -> "_Shifted":
        """Newton's iteration can do without an entry of A that is not finite."""
        points = Points(self.clock(elapsed), steps.member, steps.y[:, : self.n])
        jacobian = self.field.stability(points).matrix().nan_to_num(0, 0, 0)
        h = steps.length if self._span > 0 else -steps.length
        sums = self._packing.task.sums(self._packing.k)
        return _Shifted(self._method, h.to(jacobian)[:, None, None] * jacobian, sums)

    def _iterate(self, steps: Steps, shifted: "_Shifted") -> tuple[Tensor, Tensor]:
        """The unknowns (M, stages, size), and their last changes (M, size) if they are unsolved."""
        y, h = steps.y, steps.length.to(steps.y)[:, None]
        nodes, slopes = torch.from_numpy(self._method.nodes), y.new_tensor(self._method.slopes)
        _, last = self._edges(steps)
        times = (steps.start[:, None] + steps.length[:, None] * nodes).minimum(last[:, None])

        unknowns, last_change = y.new_zeros(len(y), len(nodes), y.shape[1]), torch.zeros_like(y)
        is_open, last_ratio = y.new_ones(len(y), dtype=torch.bool), y.new_zeros(len(y))
        for done in range(1, radau.MOST_ITERATIONS + 1):
            points = y[:, None] + h[..., None] * unknowns
            residuals = self._slopes(steps.member, times, points) - slopes @ unknowns
            changes = shifted.changes(residuals).where(is_open[:, None, None], 0)
            unknowns = unknowns + changes
            last_change = changes.abs().amax(1).where(is_open[:, None], last_change)

            ratio = self._change_ratio(y, y + h * unknowns[:, -1], h * last_change)
            has_converged = ratio <= radau.NEWTON_SHARE
            last_change = last_change.masked_fill(has_converged[:, None], 0)
            is_open = is_open & ~has_converged & ratio.isfinite()
            if done >= radau.FEWEST_TO_STAGNATE:
                is_open = is_open & (ratio < last_ratio)
            if not is_open.any():
                break
            last_ratio = ratio
        return unknowns, last_change

    def _change_ratio(self, y: Tensor, z: Tensor, change: Tensor) -> Tensor:
        if self._ignores_last:
            _, columns, _ = self._packing.unpack(change)
            columns[..., -1] = 0
        size = torch.maximum(y[:, : self.n].abs(), z[:, : self.n].abs()).amax(1)
        atol = absolute_tolerance(self._solver, size, peak=size)
        return self._packing.error_ratios(change, y, z, self._solver.tolerance(y.dtype), atol)

    def _truncation_error(self, shifted: "_Shifted", slope: Tensor, unknowns: Tensor) -> Tensor:
        """(σ − hA)⁻¹(f − u′) at the start, for the real σ."""
        method, rtol = self._method, self._solver.tolerance(slope.dtype)
        terms = slope.new_tensor(method.curve) @ unknowns
        error = shifted.filtered(slope - terms[:, 0]).abs()
        of_curve = method.curve_error_share(rtol) * terms[:, -1, : self.n].abs()
        error[:, : self.n] = error[:, : self.n].maximum(of_curve)
        if self._packing.task.averaged:
            error[:, self.n :] /= method.averaging_slack(rtol)
        return error

    def _slopes(self, member: Tensor, elapsed: Tensor, y: Tensor) -> Tensor:
        """At several points (M, points, size) of each member, in one call."""
        t, members = self.clock(elapsed.flatten()), member.repeat_interleave(y.shape[1])

        def linearize(x: Tensor) -> Stability:
            stability = self.field.stability(Points(t, members, x))
            if self._ignores_last:  # One pass then serves both the frame and the trace.
                stability.matrix()
            return stability

        slopes = self._packing.derivative(linearize, y.flatten(0, 1)).view_as(y)
        return slopes if self._span > 0 else -slopes


class _Shifted:
    """Solves with σ − hA, for each mode's σ. It takes packed states, which end with their sums."""

    def __init__(self, method: Radau, scaled_jacobian: Tensor, sums: int) -> None:
        like = scaled_jacobian.new_zeros((), dtype=scaled_jacobian.dtype.to_complex())
        self._shifts, self._vectors, self._covectors = map(like.new_tensor, method.modes)
        self._n, self._sums = scaled_jacobian.shape[1], sums
        diagonals = self._shifts[:, None].expand(-1, self._n).diag_embed()
        self._factors, self._pivots, _ = torch.linalg.lu_factor_ex(
            diagonals - scaled_jacobian[:, None]
        )

    def changes(self, residuals: Tensor) -> Tensor:
        """Newton's changes of the unknowns, for their residuals (M, stages, size)."""
        sides = self._covectors @ residuals.to(self._covectors)
        return (self._vectors @ self._solve(sides)).real

    def filtered(self, defect: Tensor) -> Tensor:
        """The solution for the real σ alone, of (M, size)."""
        return self._solve(defect[:, None].to(self._shifts))[:, 0].real

    def _solve(self, sides: Tensor) -> Tensor:
        """For the first few modes, (M, modes, size). Nothing depends on the sums: their A is 0."""
        _, modes, size = sides.shape
        blocks, sums = sides.split([size - self._sums, self._sums], 2)
        solved = torch.linalg.lu_solve(
            self._factors[:, :modes], self._pivots[:, :modes], blocks.unflatten(2, (-1, self._n)).mT
        )
        return torch.cat([solved.mT.flatten(2), sums / self._shifts[:modes, None]], 2)
