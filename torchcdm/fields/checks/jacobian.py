"""Choose a way to differentiate a field, and prove it against finite differences."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import get_args

import torch
from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.checks.differences import Differences, ladder
from torchcdm.fields.kernels.plain import plain as plain_kernels
from torchcdm.fields.layout import widest
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.stability import DENSE_UP_TO, Mode, Route, backward_pass
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Watch, unwrapped

_MEMBERS = 4  # How many points are tried. More would cost little, but seldom show more.
_AT_ONCE = 8192  # Up to this many numbers, all the shifted points go in one call.
_ORDINARY_ANGLE = 1e3  # Up to this argument of a sine, the usual steps include short enough ones.
# Above this round-off in an angle, differences may be all noise. Autograd is then trusted, if
# nothing cuts the graph.
_NOISY_ANGLE = 1e-10
_BLURRED_ANGLE = 1e-2  # If an angle's round-off is above this, two precisions give other Jacobians.

# The share of the derivative by which differences of an ODE solver may miss it.
# Backpropagation holds the steps fixed, which is right. Differences also see the steps move: by up
# to 0.13 at rtol=1e-3, the loosest tolerance in common use.
_MOVING_STEPS = 0.25
# The adjoint is only as accurate as the solver, so a coarse one must not pass.
_ADJOINT_ERROR = 0.05
# Nor must it excuse a term that its equation may have cut.
_DOUBTED_ADJOINT_ERROR = 1e-3

# The steps 10⁻ᵖ for differences of f, and of its Jacobian, which has fewer right digits.
_POWERS_FOR_VALUES, _POWERS_FOR_JACOBIANS = range(2, 9), range(3, 7)
_SCRIPT_WARM_UP = 3  # TorchScript optimises a function, and may go wrong, only after two calls.
# Av in the field's own dtype may miss that of its float64 twin by these shares of Av and of v.
_PRECISION_GAP, _PRECISION_FLOOR = 0.1, 1e-5
_SHARED_DIGITS = 0.6  # Of two sums that are equal but for round-off.
# Near a state with an entry below the first size, the field is also tried with entries raised to
# the second. A cut term may vanish near zero, and differences there may be all round-off.
_SMALL_ENTRY, _RAISED_ENTRY = 0.1, 0.5

Probe = Callable[[System, Tensor], Tensor]


def _differences(
    function: Probe, system: System, x: Tensor, v: Tensor, eps: float, powers: range
) -> Differences:
    value = function(system, x)
    steps = x.new_tensor(ladder(powers, eps))
    shifts = torch.stack([steps, -steps], 1).view(-1, 1, 1) * v
    values = x.new_full((len(shifts), *value.shape), torch.nan)
    groups = [slice(i, i + 1) for i in range(len(shifts))]
    if not system.plan.size and shifts.numel() <= _AT_ONCE:
        groups.insert(0, slice(None))
    for group in groups:
        points = (x + shifts[group]).flatten(0, 1)
        rows = torch.arange(len(points), device=x.device) % len(x)
        with suppress(RuntimeError, ValueError, AssertionError):  # Outside the field's domain.
            values[group] = function(system.select(rows), points).unflatten(0, (-1, len(x)))
            if group == slice(None):
                break
    return Differences((values[::2] - values[1::2]) / (2 * steps.view(-1, 1, 1)), value, eps)


class _Trial:
    """One set of points with its differences, on a float64 copy of the field if there is one."""

    def __init__(self, system: System, t: float, x: Tensor, floor: float = 0.0) -> None:
        self.t = t
        self.system, self.x = nearby(system, x, _MEMBERS, floor)
        self.twin, self.point = _in_float64(self.system, t, self.x)
        self.watch = Watch()
        replace(self.twin, watch=self.watch).value(t, self.point)
        self.eps = max(self.watch.eps, torch.finfo(self.point.dtype).eps)
        if len(ladder(_POWERS_FOR_VALUES, self.eps)) < 2:
            raise FieldError(
                "the field rounds to half precision, which leaves too few digits to check its "
                "Jacobian or to measure exponents. Remove any .half(), .bfloat16() or autocast "
                "inside it."
            )
        self.frame = self.point[..., None] * noise(self.point, 2, 2)
        self.angle = _largest(self.watch.angles)
        self.differences = self._ladders(
            lambda system, y: system.value(t, y), self.twin, self.frame[..., 0], _POWERS_FOR_VALUES
        )

    def _ladders(
        self, function: Probe, system: System, v: Tensor, powers: range
    ) -> list[Differences]:
        """A step is a share of the state, so a large angle may need a ladder of shorter ones."""
        shift = round(math.log10(max(self.angle / _ORDINARY_ANGLE, 1)))
        finer = range(powers.start + shift, powers.stop + shift)
        usable = shift > 0 and len(ladder(finer, self.eps)) > 1
        ladders = [powers, finer] if usable else [powers]
        return [_differences(function, system, self.point, v, self.eps, p) for p in ladders]

    def _matches(self, ladders: list[Differences], derivative: Tensor, change: Tensor) -> bool:
        """`change` is the part of the derivative that a solver inside the field computes."""
        share = _solver_error(self.watch)
        slack = share and share * min(_largest([derivative]), _largest([change]))
        if any(differences.match(derivative, slack) for differences in ladders):
            return True
        unresolved = self.angle > _ORDINARY_ANGLE and self.angle * self.eps > _NOISY_ANGLE
        return unresolved and not self.watch.cuts and bool(derivative.isfinite().all())

    def _is_jacobian(self, pushed: Tensor) -> bool:
        derivative = pushed[..., 0]
        change = self.system.problem.displacement(derivative, self.frame[..., 0])
        return self._matches(self.differences, derivative, change)

    def _twin_by(self, plain: bool, route: Route) -> System:
        return self.twin.planned(plain=plain or self.twin.plan.plain, route=route)

    def passes(self, plain: bool, route: Route) -> bool:
        """Whether Av is right."""
        twin = self._twin_by(plain, route)
        own = self.system.planned(plain=plain, route=route)
        with torch.no_grad():
            for _ in range(_SCRIPT_WARM_UP):
                found = own.stability(self.t, self.x).apply(self.frame.to(self.x))
            if self.twin is self.system:
                return self._is_jacobian(found)
            exact = twin.stability(self.t, self.point).apply(self.frame)
        gap = (found - exact).nan_to_num(0).norm()
        size = exact.nan_to_num(0).norm()
        alike = gap <= _PRECISION_GAP * size + _PRECISION_FLOOR * self.frame.norm()
        blurred = self.angle * torch.finfo(self.x.dtype).eps > _BLURRED_ANGLE
        return (bool(alike) or blurred) and self._is_jacobian(exact)

    def transposes(self, plain: bool, route: Route) -> bool:
        """Whether backward passes give Aᵀ: ⟨w, Av⟩ = ⟨Aᵀw, v⟩."""
        twin = self._twin_by(plain, route)
        with torch.no_grad(), suppress(RuntimeError):
            stability = twin.stability(self.t, self.point)
            pushed = stability.apply(self.frame)
            w = noise(pushed, 3) / pushed.abs().amax(0).clamp(min=1e-30)
            left, right = w * pushed, stability.pull(w) * self.frame
            gap = (left - right).sum(1).abs()
            close = gap <= self.eps**_SHARED_DIGITS * (left.abs() + right.abs()).sum(1)
            return bool((close | left.sum(1).isnan()).all())
        return False

    def trains(self, plain: bool, route: Route) -> bool:
        """Whether the gradient of ⟨w, Av⟩ + ⟨v, Aᵀw⟩ is right."""
        twin = self._twin_by(plain, route)
        v, direction = self.frame.split(1, -1)
        w = noise(v, 4)

        def pairing(system: System, y: Tensor) -> Tensor:
            stability = system.stability(self.t, y)
            vs, ws = (u.repeat(len(y) // len(u), 1, 1) for u in (v, w))
            return (ws * stability.apply(vs) + vs * stability.apply_transpose(ws)).sum(1)

        with torch.no_grad():
            differences = self._ladders(pairing, twin, direction[..., 0], _POWERS_FOR_JACOBIANS)
        with torch.enable_grad(), suppress(RuntimeError):
            y = self.point.clone().requires_grad_()
            total = pairing(twin, y).sum() + 0 * y.sum()
            # An activation checkpoint runs the layers again here, so they must be cast again.
            with plain_kernels(y.dtype) if twin.plan.plain else nullcontext():
                slope = backward_pass(total, y, torch.ones_like(total), graph=False)
            derivative = (slope[..., None] * direction).sum(1)
            return self._matches(differences, derivative, derivative)
        return False


def find_route(system: System, t: float, x: Tensor, training: bool) -> System:
    """`system` with the first route that is right, and right to train through if need be."""
    trials = [_Trial(system, t, x)]
    cuts = trials[0].watch.cuts
    # A field that decides things in Python may reach a fragile layer only later.
    may_branch = bool(trials[0].watch.exits) or system.plan.clock is int
    fragile = (training and trials[0].watch.fragile) or (may_branch and torch.is_grad_enabled())
    # A twin that must be cast runs on the plain kernels, so only their gradient is ever checked.
    plain = system.plan.plain or fragile or (training and trials[0].twin.plan.plain)
    system = system.planned(plain=plain, doubted=bool(cuts))
    tiny = bool((trials[0].x.abs() < _SMALL_ENTRY).any())
    if cuts and tiny:
        try:
            trials.append(_Trial(system, t, x, floor=_RAISED_ENTRY))
        except FieldError:
            raise
        except (RuntimeError, ValueError, AssertionError):  # Outside the field's domain.
            pass
    found, error = _first_route(system, trials, training)
    if found is None and tiny and not cuts:
        found, _ = _first_route(system, [_Trial(system, t, x, floor=_RAISED_ENTRY)], training)
    if found is not None:
        return found
    if error is not None and not trials[0].watch.own_cuts:
        raise FieldError(f"autograd cannot differentiate the field: {error}") from error
    cause = _cause(system, trials[0].watch)
    raise FieldError(f"autograd's Jacobian of the field does not match finite differences. {cause}")


def _solver_error(watch: Watch) -> float:
    if not watch.solves or watch.own_cuts:
        return 0.0
    if not watch.hidden:
        return _MOVING_STEPS
    return _DOUBTED_ADJOINT_ERROR if watch.may_hide_a_cut else _ADJOINT_ERROR


def _cause(system: System, watch: Watch) -> str:
    if watch.own_cuts:
        return f"The state goes through {watch.likeliest_cut()}."
    if watch.solves:
        return (
            "It runs an ODE solver, whose derivative is only as accurate as its steps: tighten "
            "that solver's tolerance or shorten its step. If that changes nothing, the equation "
            "that it solves cuts the graph."
        )
    if system.model.scripted:
        return "Its TorchScript cannot be watched: pass the plain module, to be told of any cut."
    return (
        "Its Python code was not seen to cut the graph. Compiled code, a hook or a custom "
        "derivative may do so, or the field may vary faster than differences can follow."
    )


def _largest(tensors: list[Tensor]) -> float:
    """The largest finite entry in size, which may be under `vmap`."""
    plain = (unwrapped(tensor).detach() for tensor in tensors)
    return max((float(t.abs().nan_to_num(0, 0).max()) for t in plain if t.numel()), default=0.0)


def _first_route(
    system: System, trials: list[_Trial], training: bool
) -> tuple[System | None, Exception | None]:
    """The system by the fastest route that is right, and the first error if no route even ran."""
    untrainable, errors, ran = None, [], False
    options: list[tuple[Mode, bool]] = [("reverse", system.plan.plain)]
    options += [(mode, True) for mode in get_args(Mode)]
    for mode, plain in dict.fromkeys(options):
        try:
            right = all(trial.passes(plain, Route(mode)) for trial in trials)
        except Exception as error:  # The user's code, or its derivatives, cannot go this way.
            errors.append(error)
            continue
        ran = True
        if right:
            may_pull = training or system.n > DENSE_UP_TO
            route = Route(mode, may_pull and all(t.transposes(plain, Route(mode)) for t in trials))
            trains = trials[-1].trains(plain, route) if training else None
            found = system.planned(plain=plain, route=replace(route, trains=trains))
            if trains is not False:
                return found, None
            untrainable = untrainable or found
    return untrainable, None if ran else errors[0]


def _in_float64(system: System, t: float, x: Tensor) -> tuple[System, Tensor]:
    """The system's twin and the states for it. Or they themselves, if the twin does not run."""
    dtype = widest(x.device)
    if x.dtype == dtype:
        return system, x
    wide = system.in_widest_dtype()
    for plain in (system.plan.plain, True):
        twin = wide.planned(plain=plain)
        with suppress(Exception):  # The user's code, in a dtype that it was not written for.
            twin.value(t, x.to(dtype))
            return twin, x.to(dtype)
    return system, x
