"""Find out how a field wants to be called: with or without t, on a batch or on one member."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.checks.guards import PrivateDraws, Unfit
from torchcdm.fields.checks.rows import couples_rows, only_shares_steps, shape_with_batch_axis
from torchcdm.fields.layout import describe
from torchcdm.fields.model.terms import WrongTerm
from torchcdm.fields.probes import agree, close_to, nearby, with_one_setting
from torchcdm.fields.system import ClockType, System
from torchcdm.fields.tracing import tensors_in
from torchcdm.fields.tracing.batching import has_batching_rules

_DTYPES = re.compile(r"dtype|\bDouble|\bdouble\b|float64")  # How torch's errors name such a clash.
# Primes, so that a batch is unlikely to fit some axis of the field's own by chance.
_BATCH_SIZES = (5, 7, 11, 13, 17, 19, 23, 29)


class CallFailed(FieldError):
    """No way of calling the field worked. It holds the most natural call, and that call's error."""

    def __init__(self, call: str, error: Exception) -> None:
        super().__init__(call, error)
        self.call, self.error = call, error

    @property
    def is_clash_of_dtypes(self) -> bool:
        return not isinstance(self.error, FieldError) and bool(_DTYPES.search(str(self.error)))


def find_calling(system: System, t: float, x: Tensor) -> System:
    """`system` with a plan under which the field runs and its members do not mix."""
    failures: list[CallFailed] = []
    # A GPU has fused forms of many layers. cuDNN's recurrent ones use TF32, and have no backward
    # pass in evaluation mode, and no second derivative.
    is_on_gpu = x.device.type != "cpu"
    with PrivateDraws() as draws:
        for clock in _clocks(system):
            for plain, narrowed in ((is_on_gpu, False), (True, False), (True, True)):
                if narrowed and not (x.element_size() > 4 and failures[-1].is_clash_of_dtypes):
                    continue
                trial = system.planned(clock=clock, plain=plain, narrowed=narrowed)
                try:
                    return _Search(trial, t, x, draws).find()
                except CallFailed as failure:
                    failures.append(failure)
    # A clash of dtypes that casting cures may hide the real fault.
    raise failures[1] if failures[0].is_clash_of_dtypes else failures[0]


def _clocks(system: System) -> Iterator[ClockType]:
    for timed in system.model.takes_clock():
        if not timed or system.inputs is not None:
            yield "input" if timed else None
        else:
            yield from system.problem.clock_types(system.model.dtype)


class _Search:
    """Tries a field on a batch, on the given batch, and on one member, and takes the best."""

    def __init__(self, system: System, t: float, x: Tensor, draws: PrivateDraws) -> None:
        self.system, self.t, self.x, self.draws = system, t, x, draws
        taken = {system.n, *itertools.chain(*system.layout.shapes)}
        sizes = [size for size in _BATCH_SIZES if size not in taken]
        self.size = sizes[0]
        self.probe, self.points = nearby(system, x, sizes[1])
        self.failures: dict[str, CallFailed] = {}

    def find(self) -> System:
        system, points, declared = self.system, self.points, self.system.model.batched
        single = None if declared else self._alone(lifted=False)
        whole = None if declared is False else self._try("batch", self.probe, points[: self.size])
        moved = None if whole is None else self._among_other_neighbours()
        if whole is not None and moved is not None and agree(whole[:2], moved):
            return self._for_a_batch(single is not None and agree(single, whole[:2]))
        if single is not None:
            return self._per_member(lifted=False)
        if declared is False:
            raise self.failures["alone"]
        coupled = moved is not None
        if coupled and self._only_shares_steps() and self._alone(lifted=True) is not None:
            return self._per_member(lifted=True)
        if not system.model.all_varied and len(self.x) > 1:
            fixed = system.planned(size=len(self.x))  # It may hold a context for each member.
            _, batch = nearby(fixed, self.x, len(self.x))
            if self._try("given", fixed, batch) is not None:
                separate = not couples_rows(fixed, self.t, batch)
                if separate or only_shares_steps(fixed, self.t, batch):
                    return fixed
                coupled = True
        if (not coupled or len(self.x) == 1) and self._alone(lifted=True) is not None:
            found = self._per_member(lifted=True)
            return found.planned(size=1) if coupled else found
        raise self._mixing() if coupled else self._most_natural_failure()

    def _alone(self, lifted: bool) -> Tensor | None:
        trial = self.probe.planned(style="loop", lifted=lifted)
        return self._try("lifted" if lifted else "alone", trial, self.points[:2])

    def _among_other_neighbours(self) -> Tensor | None:
        """The values of the first two members in other places of a larger batch.

        Two neighbours are very close to them, to wake an interaction of short range.
        """
        pair = self.points[:2]
        batch = torch.cat([close_to(pair), 1.1 * self.points[4:], pair.flip(0)])
        value = self._try("batch", self.probe, batch)
        return None if value is None else value[-2:].flip(0)

    def _only_shares_steps(self) -> bool:
        return only_shares_steps(self.probe.select(slice(2)), self.t, self.points[:2])

    def _try(self, name: str, trial: System, states: Tensor) -> Tensor | None:
        """The field on these states, or None if it does not take them."""
        trial = with_one_setting(trial, len(states))
        try:
            value, again = trial.value(self.t, states), trial.value(self.t, states)
        except Unfit:
            raise
        except Exception as error:  # Whatever the user's code raises for this form of state.
            call = _describe_call(trial, self.t, states)
            self.failures[name] = CallFailed(call, self.draws.restored(error))
            return None
        if not agree(value, again):
            raise Unfit(f"the field gave two different values for the same state. {self._why()}")
        return value

    def _why(self) -> str:
        drawn = self.draws.drawn
        if "bernoulli" in drawn:
            return (
                "It draws a random mask, as dropout does: call model.eval() first, and pass "
                "training=self.training to any functional dropout."
            )
        if drawn:
            return f"It draws random numbers ({', '.join(sorted(drawn))}): draw them beforehand."
        return (
            "It must keep no memory of its calls, and draw no random numbers from NumPy or Python."
        )

    def _for_a_batch(self, runs_alone: bool) -> System:
        """The plan of a field whose members did not mix in the probes."""
        if runs_alone:  # `x / x.norm().clamp(min=1)` mixes members only far from the probes.
            probe, points = self.probe.select(slice(self.size)), self.points[: self.size].clone()
            tracer = probe.observe(probe.clock(self.t), points, points)
            if any(result.numel() % len(points) for result in tracer.results):
                found = self._per_member(lifted=False)
                if found.plan.style == "vmap" or tracer.watch.branches:
                    return found
        if not self.system.model.all_varied:
            return self.system
        if self._alone(lifted=True) is None:
            raise self.failures["lifted"]
        return self._per_member(lifted=True)

    def _per_member(self, lifted: bool) -> System:
        """Vectorise over the members if the field allows it, or else loop over them."""
        looped = self.probe.select(slice(3)).planned(style="loop", lifted=lifted)
        points = self.points[:3]
        try:
            expected = looped.value(self.t, points)
            works = _vectorises(looped, self.t, points)
            works = works and agree(looped.planned(style="vmap").value(self.t, points), expected)
        except Exception:  # vmap refuses the user's code.
            works = False
        return self.system.planned(style="vmap" if works else "loop", lifted=lifted)

    def _mixing(self) -> Unfit:
        if self.draws.uses_batch_statistics:
            remedy = "It normalises by the statistics of the batch: call model.eval() first."
        else:
            shape = shape_with_batch_axis(self.system, len(self.x))
            remedy = (
                "If the rows are parts of one system, give the state a leading batch axis, as in "
                f"shape {shape}, or pass --rows system on the command line."
            )
        return Unfit(
            f"the field mixes the members of a batch, and does not take one member alone. {remedy}"
        )

    def _most_natural_failure(self) -> CallFailed:
        batched = self.system.layout.batched
        order = ["given", "lifted", "batch"] if batched else ["alone", "lifted", "batch"]
        failures = [self.failures[name] for name in order if name in self.failures]
        # A term that ran, and gave the wrong shape, says more than a call that it did not take.
        return next((each for each in failures if isinstance(each.error, WrongTerm)), failures[0])


def _vectorises(looped: System, t: float, points: Tensor) -> bool:
    params = {name: values[:1].clone() for name, values in looped.params.items()}
    member = replace(looped.select(slice(1)), params=params)
    clock, point = member.clock(t), points[:1].clone()
    drive = [] if member.inputs is None else list(tensors_in(clock))
    with torch.enable_grad():
        return has_batching_rules(
            lambda: member.evaluate(clock, point), [point, *drive, *params.values()]
        )


def _describe_call(trial: System, t: float, states: Tensor) -> str:
    """The arguments that the field was given, with their shapes."""
    clock = trial.clock(t)
    if trial.plan.style != "batch":
        rows = slice(1) if trial.plan.lifted else 0
        states = states[rows]
        if trial.inputs is not None and isinstance(clock, Tensor):
            clock = clock[rows]
    state = f"x = {describe(trial.layout.unflatten(states))}"
    if clock is None:
        return f"f(x), with {state}"
    if trial.inputs is not None:
        return f"f(u, x), with the input u = {describe(clock)} and {state}"
    return f"{trial.problem.call_form} = {describe(clock)} and {state}"
