"""Rows that interact: a state that may be a batch of members, or one system of particles."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.errors import warn
from torchcdm.fields.checks.guards import PrivateDraws
from torchcdm.fields.markers import Field, Map
from torchcdm.fields.probes import agree, close_to, nearby, noise, with_one_setting
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Watch, called_by_a_solver

# A one-member function with pairwise terms makes B²n numbers from B rows. Beyond this many, the
# field is shown only some of the rows.
_MOST_PAIRWISE = 2**25
_FEW_ROWS = 11

_warned: dict[tuple[int, str], weakref.ref[object]] = {}


def warn_of_interacting_rows(
    system: System, t: float, x: Tensor, remedy: str | None = None
) -> None:
    """Warn, once for each field, if the rows of x could also be the parts of one system.

    `remedy` says how to select that reading, if a leading axis does not.
    """
    runs_alone = system.plan.style != "batch" and not system.plan.lifted
    if not runs_alone or len(x) < 2 or system.model.batched is not None:
        return
    owner, method = _identity(system.model.field)
    key = id(owner), method
    if key in _warned or not _has_two_readings(system, t, x):
        return
    remedy = remedy or (
        f"give the state a leading axis, as in shape {shape_with_batch_axis(system, len(x))}"
    )
    with suppress(TypeError):  # Without weak references, it warns each time.
        mark = weakref.ref(owner, lambda _: _warned.pop(key, None))
        if _warned.setdefault(key, mark) is not mark:
            return  # Another thread was first.
    try:
        warn(
            f"the field couples the {len(x)} rows of the state, but also runs on one row alone. "
            f"They are read as {len(x)} separate members, which do not interact. To confirm that, "
            f"pass Field(f, batched=False). If they are parts of one system, {remedy}. On the "
            "command line, pass --rows members or --rows system."
        )
    except Warning:  # Where warnings are errors, a second call must not slip through.
        _warned.pop(key, None)
        raise


def shape_with_batch_axis(system: System, rows: int) -> str:
    return " and ".join(str((1, rows, *shape)) for shape in system.layout.shapes)


def couples_rows(system: System, t: float, x: Tensor) -> bool:
    """Whether moving some rows of the batch x changes the values of the others."""
    value = system.value(t, x)
    return any(_changes(system, t, moved, kept, value) for kept, moved in _moves(x))


def _changes(system: System, t: float, moved: Tensor, kept: slice, before: Tensor) -> bool:
    try:
        after = system.value(t, moved)[kept]
    except Exception:  # The moved rows are outside the field's domain.
        return False
    return not agree(after, before[kept])


def only_shares_steps(system: System, t: float, x: Tensor) -> bool:
    """Whether the field runs an ODE solver, and its rows interact through nothing but the steps.

    An adaptive solver gives a batch one step size, which moves each row by the solver's error.
    """
    watch = _StepsHeld()
    weights = torch.zeros_like(x)
    weights[0] = noise(x[0], 8)
    with torch.no_grad(), suppress(Exception):  # It may take only its own number of rows.
        stability = replace(system, watch=watch).stability(t, x)
        return watch.solves and not stability.pull(weights[..., None])[1:].any()
    return False


class _StepsHeld(Watch):
    """Takes the single numbers that a solver computes, its norms and steps, out of the graph."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        result = super().__torch_function__(func, types, args, kwargs)
        if isinstance(result, Tensor) and not result.ndim and called_by_a_solver():
            return result.detach()
        return result


def _moves(x: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Every second row stays. The others are scaled, moved to one side, or put next to it."""
    for kept in (slice(0, None, 2), slice(1, None, 2)):
        for others in (1.1 * x, 1.1 * x.abs(), close_to(x.roll(1, 0))):
            others[kept] = x[kept]
            yield kept, others


def _has_two_readings(system: System, t: float, x: Tensor) -> bool:
    """Whether the field takes the rows together, and couples them other than as a flat vector."""
    size = len(x) if len(x) ** 2 * system.n <= _MOST_PAIRWISE else min(len(x), _FEW_ROWS)
    together, batch = nearby(system.planned(style="batch"), x, size)
    together = with_one_setting(together, size)
    try:
        with PrivateDraws():
            coupled = _couples_along_an_axis(together, t, batch)
            return coupled and not only_shares_steps(together, t, batch)
    except Exception:  # It does not take them together.
        return False


def _couples_along_an_axis(system: System, t: float, x: Tensor) -> bool:
    if not couples_rows(system, t, x) or _same_when_flattened(system, t, x):
        return False
    flat = _FlatResultsHeld({(len(x), *shape) for shape in system.layout.shapes})
    held = replace(system, watch=flat)
    value = held.value(t, x)
    for kept, moved in _moves(x):
        flat.replay()
        if _changes(held, t, moved, kept, value):
            return True
    return False


def _same_when_flattened(system: System, t: float, x: Tensor) -> bool:
    """Whether the rows, joined into one long vector, give the same values.

    That says nothing of rows with one entry, for which the first axis is the flat vector.
    """
    if system.n == 1 or system.layout.is_tuple:
        return False
    flat = replace(system, layout=replace(system.layout, shapes=((x.numel(),),)))
    flat = flat.select(slice(1)).planned(style="loop", lifted=False)
    try:
        value = flat.value(t, x.reshape(1, -1))
    except Exception:  # It needs its last axis.
        return False
    return agree(value.view_as(x), system.value(t, x))


class _FlatResultsHeld(Watch):
    """Records what the field computes from its state as one flat vector, and then repeats it.

    If the rows no longer interact then, they did so only through `roll`, `norm`, `mean` and their
    kind, with no axis.
    """

    def __init__(self, shapes: set[tuple[int, ...]]) -> None:
        super().__init__()
        self._shapes = shapes
        self._recorded: list[Tensor] = []
        self._replayed: Iterator[Tensor] | None = None

    def replay(self) -> None:
        self._replayed = iter(self._recorded)

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if not isinstance(result, Tensor) or not self._is_flat(func, args, kwargs, result):
            return result
        if self._replayed is None:
            self._recorded.append(result.detach().clone())
            return result
        earlier = next(self._replayed, result)
        if result.requires_grad:  # It stays in the graph, for a field that differentiates it.
            return earlier + (result - result.detach())
        return earlier.clone()

    def _is_flat(
        self,
        func: Callable[..., object],
        args: Sequence[object],
        kwargs: dict[str, object],
        result: Tensor,
    ) -> bool:
        whole = args[0] if args else None
        if not isinstance(whole, Tensor) or tuple(whole.shape) not in self._shapes:
            return False
        name = getattr(func, "__name__", "")
        if name == "roll":
            return len(args) < 3 and kwargs.get("dims") is None
        if name in ("flatten", "ravel", "view", "reshape"):
            return result.ndim == 1
        return result.ndim == 0 and name != "__getitem__"


def _identity(field: object) -> tuple[object, str]:
    """What stays the same when the user wraps a field again, or looks up a method again."""
    while isinstance(field, Field | Map):
        field = field.f if isinstance(field, Field) else field.step
    if hasattr(field, "__self__") and hasattr(field, "__func__"):
        return field.__self__, getattr(field.__func__, "__name__", "")
    return field, ""
