"""Choose a way to differentiate a field, and prove it against finite differences."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.layout import widest
from torchcdm.fields.model import Model
from torchcdm.fields.modes import Watch
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.stability import DENSE_UP_TO, Route
from torchcdm.fields.system import System

_MEMBERS = 4
_AT_ONCE = 8192  # Up to this many numbers, all the shifted points go in one call.

Probe = Callable[[System, Tensor], Tensor]


@dataclass(frozen=True)
class _Differences:
    """Central differences of a function along one direction, over a ladder of step sizes.

    No one step suits a field with kinks, with float32 inside, or in unknown units. So a
    derivative is rejected only where the differences agree with each other and not with it.
    """

    slopes: Tensor  # (steps, B, m)
    value: Tensor
    eps: float

    @classmethod
    def of(
        cls, function: Probe, system: System, x: Tensor, v: Tensor, eps: float, powers: range
    ) -> "_Differences":
        value = function(system, x)
        steps = x.new_tensor([10.0**-power for power in powers if 10.0**-power > 50 * eps])
        shifts = torch.stack([steps, -steps], 1).view(-1, 1, 1) * v
        values = x.new_full((len(shifts), *value.shape), torch.nan)
        together = not system.plan.size and shifts.numel() <= _AT_ONCE
        for group in [slice(None)] * together + [slice(i, i + 1) for i in range(len(shifts))]:
            points = (x + shifts[group]).flatten(0, 1)
            rows = torch.arange(len(points), device=x.device) % len(x)
            with suppress(RuntimeError, ValueError, AssertionError):  # Outside the field's domain.
                values[group] = function(system.select(rows), points).unflatten(0, (-1, len(x)))
                if group == slice(None):
                    break
        return cls((values[::2] - values[1::2]) / (2 * steps.view(-1, 1, 1)), value, eps)

    def match(self, derivative: Tensor) -> bool:
        known = self.slopes[-2:].isfinite().all(0)

        def least(gaps: Tensor) -> Tensor:
            """The worst member's gap at the best step, for each component."""
            return gaps.abs().nan_to_num(torch.inf, torch.inf).where(known, 0).amax(1).amin(0)

        error, scatter = least(self.slopes - derivative), least(self.slopes.diff(dim=0))
        size = derivative.abs().nan_to_num(0, 0).amax(0)
        roundoff = 1e3 * self.eps * (self.value.abs().nan_to_num(0, 0).amax(0) + size.max())
        return bool((error <= 10 * scatter + 1e-6 * size + roundoff).all())


class _Trial:
    """One set of points with its differences, on a float64 copy of the field if there is one."""

    def __init__(self, system: System, t: float, x: Tensor, floor: float = 0.0) -> None:
        self.t = t
        self.system, self.x = nearby(system, x, _MEMBERS, floor)
        self.twin, self.point = _in_float64(self.system, t, self.x)
        self.watch = Watch()
        replace(self.twin, watch=self.watch).value(t, self.point)
        self.eps = max(self.watch.eps, torch.finfo(self.point.dtype).eps)
        self.frame = self.point[..., None] * noise(self.point, 2, 2)
        self.differences = _Differences.of(
            lambda system, y: system.value(t, y),
            *(self.twin, self.point, self.frame[..., 0], self.eps, range(2, 9)),
        )

    def passes(self, plain: bool, route: Route) -> bool:
        """Whether Av is right. TorchScript may go wrong only after its first calls."""
        twin = self.twin.planned(plain=plain or self.twin.plan.plain, route=route)
        own = self.system.planned(plain=plain, route=route)
        with torch.no_grad():
            for _ in range(3):
                found = own.stability(self.t, self.x).apply(self.frame.to(self.x))
            if self.twin is self.system:
                return self.differences.match(found[..., 0])
            exact = twin.stability(self.t, self.point).apply(self.frame)
        gap = (found - exact).nan_to_num(0).norm()
        alike = gap <= 0.1 * exact.nan_to_num(0).norm() + 1e-5 * self.frame.norm()
        return bool(alike) and self.differences.match(exact[..., 0])

    def transposes(self, plain: bool, route: Route) -> bool:
        """Whether backward passes give Aᵀ: ⟨w, Av⟩ = ⟨Aᵀw, v⟩."""
        twin = self.twin.planned(plain=plain or self.twin.plan.plain, route=route)
        with torch.no_grad(), suppress(RuntimeError):
            stability = twin.stability(self.t, self.point)
            pushed = stability.apply(self.frame)
            w = noise(pushed, 3) / pushed.abs().amax(0).clamp(min=1e-30)
            left, right = w * pushed, stability.pull(w) * self.frame
            gap = (left - right).sum(1).abs()
            close = gap <= self.eps**0.6 * (left.abs() + right.abs()).sum(1)
            return bool((close | left.sum(1).isnan()).all())
        return False

    def trains(self, plain: bool, route: Route) -> bool:
        """Whether the gradient of ⟨w, Av⟩ + ⟨v, Aᵀw⟩ is right."""
        twin = self.twin.planned(plain=plain or self.twin.plan.plain, route=route)
        v, direction = self.frame.split(1, -1)
        w = noise(v, 4)

        def pairing(system: System, y: Tensor) -> Tensor:
            stability = system.stability(self.t, y)
            vs, ws = (u.repeat(len(y) // len(u), 1, 1) for u in (v, w))
            return (ws * stability.apply(vs) + vs * stability.apply_transpose(ws)).sum(1)

        with torch.no_grad():
            differences = _Differences.of(
                pairing, twin, self.point, direction[..., 0], self.eps, range(3, 7)
            )
        with torch.enable_grad(), suppress(RuntimeError):
            y = self.point.clone().requires_grad_()
            total = pairing(twin, y).sum() + 0 * y.sum()
            (slope,) = torch.autograd.grad(total, y, retain_graph=True)
            return differences.match((slope[..., None] * direction).sum(1))
        return False


def find_route(system: System, t: float, x: Tensor, training: bool) -> System:
    """`system` with the first route that is right, and right to train through if need be."""
    trials = [_Trial(system, t, x)]
    cuts = trials[0].watch.cuts
    plain = system.plan.plain or (training and trials[0].watch.fragile)
    system = system.planned(plain=plain, doubted=bool(cuts))
    tiny = bool((trials[0].x.abs() < 0.1).any())
    if cuts and tiny:  # A cut term may vanish near zero, and matter later.
        with suppress(RuntimeError, ValueError, AssertionError):
            trials.append(_Trial(system, t, x, floor=0.5))
    found, error = _first_route(system, trials, training)
    if found is None and tiny and not cuts:  # The differences may be all round-off near zero.
        found, _ = _first_route(system, [_Trial(system, t, x, floor=0.5)], training)
    if found is not None:
        return found
    if error is not None and not cuts:
        raise FieldError(f"autograd cannot differentiate the field: {error}") from error
    causes = sorted(cuts, key=lambda cause: ("NumPy" not in cause, "no_grad" in cause))
    cause = f"The state goes through {causes[0]}." if causes else _LIKELY
    raise FieldError(f"autograd's Jacobian of the field does not match finite differences. {cause}")


_LIKELY = (
    "Look for a term that goes through detach(), NumPy, .item(), a math function or "
    "torch.tensor([...]), and write it with torch functions and torch.stack."
)


def _first_route(
    system: System, trials: list[_Trial], training: bool
) -> tuple[System | None, Exception | None]:
    untrainable, errors, ran = None, [], False
    options = [("reverse", system.plan.plain), ("reverse", True), ("forward", True), ("rows", True)]
    for mode, plain in dict.fromkeys(options):
        try:
            right = all(trial.passes(plain, Route(mode)) for trial in trials)
        except Exception as error:
            errors.append(error)
            continue
        ran = True
        if right:
            wide = system.n > DENSE_UP_TO
            route = Route(mode, wide and all(t.transposes(plain, Route(mode)) for t in trials))
            trains = trials[-1].trains(plain, route) if training else None
            found = system.planned(plain=plain, route=replace(route, trains=trains))
            if trains is not False:
                return found, None
            untrainable = untrainable or found
    return untrainable, None if ran else errors[0]


def _in_float64(system: System, t: float, x: Tensor) -> tuple[System, Tensor]:
    dtype = widest(x.device)
    if x.dtype != dtype:
        twin = replace(
            system,
            model=Model(system.model.field, dtype, x.device, system.params),
            params={name: values.to(dtype) for name, values in system.params.items()},
        )
        if system.inputs is not None and system.inputs.is_floating_point():
            twin = replace(twin, inputs=system.inputs[: int(t) + 1].to(dtype))
        clock = dtype if system.plan.clock == x.dtype else system.plan.clock
        for plain in (system.plan.plain, True):
            with suppress(Exception):
                twin = twin.planned(clock=clock, plain=plain)
                twin.value(t, x.to(dtype))
                return twin, x.to(dtype)
    return system, x
