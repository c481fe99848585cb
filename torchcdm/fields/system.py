"""A field as the rest of the library sees it: a function on flat batches (B, n)."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchcdm.errors import integer, positive
from torchcdm.fields.facts import Facts, ResetPlan
from torchcdm.fields.holding import PowerHold
from torchcdm.fields.kernels.plain import plain
from torchcdm.fields.kernels.uncompiled import uncompiled
from torchcdm.fields.layout import Layout, widest
from torchcdm.fields.model import Model
from torchcdm.fields.model.recurrent import TIME_FIRST, warn_of_input_order
from torchcdm.fields.stability import Route, Stability
from torchcdm.fields.tracing import Tracer, Untraceable, tensors_in
from torchcdm.problems import Problem

Clock = Tensor | int | None
"""A field's first argument: the time, the step number or the input. None for f(x)."""

ClockType = type[int] | torch.dtype | Literal["input"] | None

OWN_TIME = "<time>"
"""Among a system's `params`, what each member adds to the clock."""


@dataclass(frozen=True)
class Plan:
    """How to call and differentiate a field, as found by probing it."""

    clock: ClockType = None
    style: Literal["batch", "vmap", "loop"] = "batch"  # The last two pass a member at a time.
    lifted: bool = True  # Whether one member is passed as a batch of one.
    size: int | None = None  # The only batch size that it takes, if there is one.
    plain: bool = False  # Whether it runs on torch's plainest kernels, with clashing dtypes cast.
    narrowed: bool = False  # Whether it is called in float32, for TorchScript that cannot be cast.
    doubted: bool = False  # Whether it cuts the graph somewhere, though no harm was seen.
    route: Route = field(default_factory=Route)
    # How many axes of size 1 follow the members' own times. None passes one time with no axes.
    time_axes: int | None = None


@dataclass(eq=False)
class Twin:
    """A model's copy in the widest dtype. Each part is made when it is first wanted."""

    model: Model | None = None
    is_checked: bool = False
    plan: Plan | None = None  # If it has been checked, and has passed.
    facts: Facts = field(default_factory=Facts)


@dataclass(frozen=True)
class System:
    """A model with its layout, its plan, and each member's own parameters and inputs.

    It serves one public call. The systems that are made from it share its twin, and share its
    facts for as long as they keep its plan.
    """

    model: Model
    layout: Layout
    params: dict[str, Tensor]  # Each (B, ...): the model's `varied`, and any times and masks.
    inputs: Tensor | None  # (T, B, ...): a view of the user's own. Read it by `clock`.
    plan: Plan = field(default_factory=Plan)
    leaves: tuple[Tensor, ...] = ()  # The field's tensors that want gradients.
    watch: TorchFunctionMode | None = None
    hold: Callable[[dict[str, Tensor]], PowerHold] | None = None  # For layers in training mode.
    input_rows: Tensor | None = None  # Each member's place in `inputs`, if it is not its index.
    numbers: Tensor | None = None  # Each member's index in the whole call, which sets its noise.
    input_order_open: bool = False  # Whether the starts leave open which axis of `inputs` is time.
    earlier_calls: int = 0  # Of the module that this call is made through, if there is one.
    resets: ResetPlan | None = None  # How to call the event and the reset of a Hybrid.
    facts: Facts = field(default_factory=Facts)
    twin: Twin = field(default_factory=Twin)

    @property
    def n(self) -> int:
        return self.layout.n

    @property
    def variables(self) -> int:
        """n, unless the state is a history."""
        return self.problem.variables(self.n)

    @property
    def problem(self) -> Problem:
        return self.model.problem

    @property
    def has_jumps(self) -> bool:
        """Whether it has resets, or an engine has found switches in it."""
        return self.resets is not None or bool(self.facts.switches and self.facts.switches.sites)

    def require_flow(self, what: str) -> None:
        self.problem.require_flow(what, "For a map, use stability_matrix or lyapunov_spectrum.")

    def span(self, name: str, value: object, or_zero: bool = False) -> float:
        """A length of time, which is a whole number of steps where only those exist."""
        span = positive(name, value, or_zero=or_zero)
        self.problem.require_times(name, [span])
        return self.problem.nearest_span(span)

    def columns(self, k: int | None) -> int:
        """A number of tangent vectors. None means one for each variable."""
        if k is None:
            return self.variables
        self.problem.require_columns(integer("k", k), self.n)
        return int(k)

    def require_inputs(self, start: float, end: float) -> None:
        """Refuse steps from `start` up to `end` that the inputs do not cover."""
        if self.inputs is not None and (start < 0 or end > len(self.inputs)):
            remedy = "Give more, or run for less."
            if self.model.batch_first and end <= self.inputs.shape[1]:
                remedy = TIME_FIRST
            raise ValueError(
                f"this run needs {end:.0f} inputs, for steps {start:.0f} to {end - 1:.0f} with "
                f"the transient, but the Map has {len(self.inputs)}. {remedy}"
            )

    def warn_if_inputs_fit_batch_first(self, end: float) -> None:
        """One start suits any number of members, so only the run's length can rule that out."""
        inputs = self.inputs
        if inputs is not None and self.input_order_open and 1 < end <= inputs.shape[1]:
            warn_of_input_order(inputs)

    def planned(self, **changes: Any) -> "System":
        """With some parts of the plan changed."""
        return self.with_plan(replace(self.plan, **changes))

    def with_plan(self, plan: Plan) -> "System":
        return replace(self, plan=plan, facts=Facts())

    def with_function(self, function: Callable[..., object]) -> "System":
        """The system of another function of the same model, which is called in the same way."""
        return replace(self, model=self.model.adapted(function), facts=Facts())

    def in_widest_dtype(self) -> "System":
        """The same members on the model's twin, with a plan that is yet to be checked on it."""
        model = self.model
        dtype = widest(model.device)
        if self.twin.model is None:
            self.twin.model = Model(model.field, dtype, model.device, model.all_varied).on(
                self.problem
            )
        params = {name: values.to(dtype) for name, values in self.params.items()}
        wide = replace(self, model=self.twin.model, params=params)
        return wide.planned(clock=dtype if self.plan.clock == model.dtype else self.plan.clock)

    def select(self, rows: Tensor | slice) -> "System":
        """The system of some of the members."""
        input_rows = self.input_rows
        if self.inputs is not None:
            if input_rows is None:
                input_rows = torch.arange(self.inputs.shape[1], device=self.inputs.device)
            input_rows = input_rows[rows]
        params = {name: values[rows] for name, values in self.params.items()}
        numbers = None if self.numbers is None else self.numbers[rows]
        return replace(self, params=params, input_rows=input_rows, numbers=numbers)

    def clock(self, t: float | Tensor) -> Any:
        """The `Clock` at time, or step number, t. The plan says which of its types it has."""
        kind = self.plan.clock
        if self.inputs is not None:
            return self._input(self.inputs[int(t)])
        if not isinstance(kind, torch.dtype):
            return None if kind is None else int(t)
        if isinstance(t, Tensor) and t.is_cpu and t.device != self.model.device and not t.ndim:
            t = t.item()  # A copy from the host would wait for the device.
        if isinstance(t, Tensor):
            return t.to(self.model.device, kind)
        return torch.full((), t, dtype=kind, device=self.model.device)

    def stability(self, t: float | Tensor, x: Tensor) -> Stability:
        return self.linearize(self.clock(t), x)

    def linearize(self, clock: Any, x: Tensor, kind: type[Stability] = Stability) -> Stability:
        """f and A at x. They carry a graph only if something could want its gradient."""
        return kind(partial(self.evaluate, clock), x, self.plan.route, self.wants_gradient(x))

    def wants_gradient(self, x: Tensor) -> bool:
        return torch.is_grad_enabled() and (x.requires_grad or bool(self.leaves))

    def value(self, t: float | Tensor, x: Tensor) -> Tensor:
        """f(t, x), with no graph."""
        with torch.no_grad():
            return self.stability(t, x).value

    def evaluate(self, clock: Clock, x: Tensor) -> Tensor:
        """The field on a copy of x, which it is free to change."""
        with uncompiled():
            if self.plan.style == "batch":
                return self._call(clock, x, self._params_of_batch())
            drive = self._drive(clock)
            if self.plan.style == "vmap" and len(x) > 1:
                axes = (None if drive is None else 0, 0, 0)
                return torch.vmap(self._member, axes)(clock, x, self.params)
            values = [
                self._member(clock if drive is None else drive[i], row, self._params_of(i))
                for i, row in enumerate(x.unbind())
            ]
            return torch.stack(values)

    def observe(self, clock: Clock, x: Tensor, *sources: Tensor) -> Tracer:
        """Call the field once, following what becomes of the tensors `sources`."""
        with Tracer(sources) as tracer:
            replace(self, watch=tracer.watch).linearize(clock, x)
        return tracer

    def autonomous(self, t: float, x: Tensor) -> bool:
        """Whether the field is certain to ignore time. Any doubt counts as no."""
        if self.resets is not None and self.resets.reads_time:
            return False
        if self.plan.clock is None or self.inputs is not None:
            return self.inputs is None
        if self.facts.autonomous is not None:
            return self.facts.autonomous
        kind = torch.int64 if self.plan.clock is int else self.plan.clock
        rows = slice(self.plan.size or 1)
        clock, state = self.planned(clock=kind).clock(t), x[rows].detach().clone()
        try:
            with Tracer(tensors_in(clock)) as tracer:
                value = replace(self.select(rows), watch=tracer.watch).linearize(clock, state).value
            tracer.require_complete()
        except (Untraceable, RuntimeError, TypeError, KeyError):
            return False
        autonomous = not (tracer.is_live(value) or tracer.watch.branches)
        if tracer.shows_every_call:
            self.facts.autonomous = autonomous
        return autonomous

    def inputs_at(self, steps: Tensor, members: Tensor) -> Tensor:
        """Each of these members' input at its own step."""
        assert self.inputs is not None
        places = members if self.input_rows is None else self.input_rows[members]
        step = self.inputs[steps, places % self.inputs.shape[1]]
        return replace(self, input_rows=None)._input(step)

    def inputs_during(self, first: int, steps: int) -> Tensor:
        """The members' inputs for these steps, time first."""
        assert self.inputs is not None
        return self._input(self.inputs[first : first + steps].transpose(0, 1)).transpose(0, 1)

    def _input(self, step: Tensor) -> Tensor:
        """The members' inputs for one step, in the model's dtype."""
        step = step if self.input_rows is None else step[self.input_rows]
        dtype = self.model.dtype if step.is_floating_point() else step.dtype
        return step.to(dtype, copy=step.is_inference())

    def _drive(self, clock: Clock) -> Tensor | None:
        """The clock, if it is an input, and so has a row for each member."""
        return clock if self.inputs is not None and isinstance(clock, Tensor) else None

    def _params_of(self, member: int) -> dict[str, Tensor]:
        return {name: values[member] for name, values in self.params.items()}

    def _params_of_batch(self) -> dict[str, Tensor]:
        """The field takes one value of a parameter, so a batch must share it. The rest go whole."""
        varied = self.model.all_varied
        return {name: v[0] if name in varied else v for name, v in self.params.items()}

    def _member(self, clock: Clock, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        if not self.plan.lifted:
            return self._call(clock, x, params)
        drive = self._drive(clock)
        lifted = {
            name: v if name in self.model.all_varied else v[None] for name, v in params.items()
        }
        return self._call(clock if drive is None else drive[None], x[None], lifted)[0]

    def _at_own_times(self, clock: Tensor | int, times: Tensor) -> Tensor | int:
        if isinstance(clock, int):
            return clock + int(times)
        axes = self.plan.time_axes
        shape = () if axes is None else (*times.shape, *[1] * axes)
        return clock + times.to(clock.dtype).reshape(shape)

    def _call(self, clock: Clock, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        state = self.layout.unflatten(x.clone())
        if (drive := self._drive(clock)) is not None:
            clock = drive.clone()
        elif clock is not None and OWN_TIME in params:
            clock = self._at_own_times(clock, params[OWN_TIME])
        plan = self.plan
        dtype = torch.float32 if plan.narrowed else x.dtype
        with self.watch or nullcontext():
            if plan.narrowed:
                clock, state = tree_map_only(Tensor, _narrowed, (clock, state))
            with (
                plain(dtype) if plan.plain else nullcontext(),
                self.hold(params) if self.hold else nullcontext(),
            ):
                value = self.model(clock, state, params)
        return self.layout.flatten(value, tuple(x.shape[:-1])).to(x.dtype)


def _narrowed(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.is_floating_point() else tensor


class _Call(NamedTuple):
    contexts: ExitStack
    dispatch_modes: int  # How many were active as it began.


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


def until_the_call_ends(context: AbstractContextManager[object]) -> None:
    """Keep a dispatch mode for as long as the public call's `own_modes()` lasts."""
    if (call := _call.get()) is not None:
        call.contexts.enter_context(context)


@contextmanager
def own_modes() -> Iterator[None]:
    """Leave inference mode and autocast, in which Jacobians are zero or coarse.

    Every public call runs inside this. A graph is built only if the caller's mode asks for one.
    """
    graph = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
    casting = [kind for kind in ("cpu", "cuda", "mps") if torch.is_autocast_enabled(kind)]
    with ExitStack() as stack:
        outer, modes = _call.get(), torch._C._len_torch_dispatch_stack()
        if outer is None or outer.dispatch_modes != modes:  # Modes must end in reverse order.
            stack.callback(_call.reset, _call.set(_Call(stack, modes)))
        if not graph:  # Otherwise both are as they should be.
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.set_grad_enabled(graph))
        for kind in casting:
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield
