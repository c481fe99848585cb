"""Find out how a field wants to be called: with or without t, on a batch or on one member."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchcdm.errors import FieldError
from torchcdm.fields.probes import agree, nearby
from torchcdm.fields.system import System


class _Unfit(FieldError):
    """A fault that no other way of calling the field can cure."""


def find_calling(system: System, t: float, x: Tensor) -> System:
    """`system` with a plan under which the field runs and its members do not mix."""
    failures: list[Exception] = []
    for clock, plain in itertools.product(_clocks(system), (False, True)):
        try:
            return _find_style(system.planned(clock=clock, plain=plain), t, x)
        except _Unfit as error:
            raise FieldError(str(error)) from None
        except Exception as error:
            failures.append(error)
    first = failures[0]
    if isinstance(first, FieldError):
        raise first
    shapes = " and ".join(map(str, system.layout.shapes))
    remedy = "Check that the state has the size that the field expects."
    if system.discrete and system.inputs is None and system.model.takes_clock() == [True]:
        remedy += " Its first argument is the step number, unless the Map is given inputs."
    if "numpy()" in str(first):
        remedy = "Autograd cannot follow NumPy: use torch functions instead."
    raise FieldError(
        f"the field failed on states of shape {shapes}, both in a batch and alone. {remedy} "
        f"It raised {type(first).__name__}: {first}"
    ) from first


@contextmanager
def refusing_training_layers(system: System) -> Iterator[None]:
    """Stop the field before a layer makes it random, or makes its members depend on each other."""
    names = {id(module): f" {name!r}" for name, module in system.model.modules().items() if name}

    def inspect(layer: nn.Module, _: Any) -> None:
        which = f"Its layer{names.get(id(layer), '')} is a {type(layer).__name__}"
        batch_norm = isinstance(layer, nn.modules.batchnorm._BatchNorm)
        if batch_norm and layer.running_mean is None:
            raise _Unfit(f"the field mixes its members. {which} with no running statistics.")
        if layer.training and (batch_norm or _drops(layer)):
            fault = "mixes its members" if batch_norm else "is random"
            raise _Unfit(f"the field {fault}. {which} in training mode: call model.eval() first.")

    with nn.modules.module.register_module_forward_pre_hook(inspect):
        yield


def _drops(layer: nn.Module) -> bool:
    if isinstance(layer, nn.modules.dropout._DropoutNd):
        return layer.p > 0
    stacked = isinstance(layer, nn.RNNBase) and layer.num_layers > 1
    return (stacked or isinstance(layer, nn.MultiheadAttention)) and bool(layer.dropout)


def _clocks(system: System) -> Iterator[Any]:
    for timed in system.model.takes_clock():
        if not timed or system.inputs is not None:
            yield "input" if timed else None
        else:
            dtype = system.model.dtype
            yield from (int, dtype, torch.int64) if system.discrete else (dtype,)


def _find_style(system: System, t: float, x: Tensor) -> System:
    declared = system.model.batched
    taken = {system.n, *itertools.chain(*system.layout.shapes)}
    size, other = [size for size in (5, 7, 11, 13, 17, 19, 23, 29) if size not in taken][:2]
    probe, points = nearby(system, x, other)
    errors: dict[str, Exception] = {}

    def attempt(name: str, trial: System, states: Tensor) -> Tensor | None:
        """The field on these states, or None if it does not take them."""
        trial = trial.select(torch.zeros(len(states), dtype=torch.long, device=x.device))
        try:
            value = trial.value(t, states)
        except _Unfit:
            raise
        except Exception as error:
            errors[name] = error
            return None
        if not agree(value, trial.value(t, states)):
            raise _Unfit(
                "the field gave two different values for the same state. If it has dropout, call "
                "model.eval() first; it must draw no random numbers and keep no memory of calls."
            )
        return value

    alone = probe.planned(style="loop", lifted=False)
    single = None if declared else attempt("alone", alone, points[:2])
    whole = None if declared is False else attempt("batch", probe, points[:size])
    # The first two members again, in other places, among other neighbours, in a larger batch.
    shuffled = torch.cat([1.1 * points[2:], points[:2].flip(0)])
    moved = None if whole is None else attempt("batch", probe, shuffled)
    if whole is not None and moved is not None and agree(whole[:2], moved[-2:].flip(0)):
        if single is not None and agree(single, whole[:2]):
            safer = _member_if_pooled(system, probe.select(slice(size)), t, points[:size])
            if safer is not None:
                return safer
        return _per_member(system, probe, t, points, lifted=True) if system.params else system
    if single is not None:
        return _per_member(system, probe, t, points, lifted=False)
    if declared is not False and not system.params and len(x) > 1:
        fixed = system.planned(size=len(x))
        _, batch = nearby(fixed, x, len(x))
        value = attempt("given", fixed, batch)
        if value is not None and _independent(fixed, t, batch, value):
            return fixed
        moved = value if moved is None else moved
    if declared is not False and (moved is None or len(x) == 1):
        lifted = probe.planned(style="loop", lifted=True)
        if attempt("lifted", lifted, points[:2]) is not None:
            found = _per_member(system, probe, t, points, lifted=True)
            return found if moved is None else found.planned(size=1)
    if moved is not None:
        raise _Unfit(
            "the field mixes the members of a batch, and does not take one member alone. If a "
            "layer uses batch statistics, call model.eval(). If the rows are parts of one "
            "system, give the state a leading batch axis of size 1."
        )
    order = ["given", "batch", "alone"] if system.layout.batched else ["alone", "lifted", "batch"]
    raise next(errors[name] for name in order if name in errors)


def _independent(system: System, t: float, x: Tensor, value: Tensor) -> bool:
    """Whether moving every second member leaves the others' values as they were."""
    for kept in (0, 1):
        moved = 1.1 * x
        moved[kept::2] = x[kept::2]
        if not agree(system.value(t, moved)[kept::2], value[kept::2]):
            return False
    return True


def _member_if_pooled(system: System, probe: System, t: float, points: Tensor) -> System | None:
    """Call a field member by member if it reduces over the batch, even where that had no effect.

    `x / x.norm().clamp(min=1)` mixes members only far from the probes.
    """
    points = points.clone()
    tracer = probe.observe(probe.clock(t), points, points)
    if all(result.numel() % len(points) == 0 for result in tracer.results):
        return None
    found = _per_member(system, probe, t, points, lifted=False)
    return found if found.plan.style == "vmap" or tracer.watch.branches else None


def _per_member(system: System, probe: System, t: float, points: Tensor, lifted: bool) -> System:
    """Vectorise over the members if the field allows it, or else loop over them."""
    probe, points = probe.select(slice(3)), points[:3]
    looped = probe.planned(style="loop", lifted=lifted).value(t, points)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # vmap warns where it would only loop by itself.
            works = agree(probe.planned(style="vmap", lifted=lifted).value(t, points), looped)
    except Exception:
        works = False
    return system.planned(style="vmap" if works else "loop", lifted=lifted)
