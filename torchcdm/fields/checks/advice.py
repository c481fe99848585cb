"""Explain why a field cannot be called. An adapter is shown only once it has been seen to run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.checks.calling import CallFailed, find_calling
from torchcdm.fields.checks.naming import swapped_arguments
from torchcdm.fields.layout import WrongOutput
from torchcdm.fields.probes import agree, nearby
from torchcdm.fields.system import System

_MOST_SIZES = 4  # Of the numbers in an error message, this many are tried as the state's size.
_LARGEST_SIZE = 100_000


@dataclass(frozen=True)
class _Adapter:
    convention: str
    source: str  # An expression in the user's field, f. This very text is run, and shown.


_SOLVES = "It solves an ODE itself, as torchdyn's NeuralODE does"
_TERM = "It only holds the vector field, as torchode's ODETerm does"
_SOLVER = "It is a solver that holds the vector field, as those of torchode are"
_TIMES = "It takes a time for each member, as the fields of torchode do"
_PAIR = "It returns (output, state), as the cells of ncps do"
_SEQUENCE = "It takes a sequence and returns (output, state), as the layers of ncps do"
_EXTRA = "It returns more than the state"
_HIDDEN_STATE = (
    "It returns (output, hidden state) and takes that hidden state back, so its memory is part of "
    "the system's state. Write a step from one hidden state to the next, batch first, and pass it "
    "as a Map. The manual's page on diagnosis shows one, under recurrent networks."
)

_FOR_FLOWS = (
    _Adapter(_SOLVES, "f.vf"),
    _Adapter(_TERM, "f.f"),
    _Adapter(_TERM, "lambda t, y: f.f(t.expand(len(y)), y)"),
    _Adapter(_SOLVER, "f.step_method.term.f"),
    _Adapter(_SOLVER, "lambda t, y: f.step_method.term.f(t.expand(len(y)), y)"),
    _Adapter(_TIMES, "lambda t, y: f(t.expand(len(y)), y)"),
    _Adapter("It takes a column of times", "lambda t, y: f(t.expand(len(y), 1), y)"),
    _Adapter(_EXTRA, "lambda t, x: f(t, x)[0]"),
    _Adapter(_EXTRA, "lambda x: f(x)[0]"),
)
_FOR_MAPS = (
    _Adapter(_SOLVES, "lambda x: f(x)[1][-1]"),
    _Adapter("It returns a whole trajectory", "lambda x: f(x)[-1]"),
    _Adapter(_EXTRA, "lambda x: f(x)[0]"),
)
_FOR_PROBLEM = {"flow": _FOR_FLOWS, "map": _FOR_MAPS}
_FOR_DRIVEN_MAPS = (
    _Adapter(_PAIR, "lambda u, h: f(u, h)[1]"),
    _Adapter(_EXTRA, "lambda u, h: f(u, h)[0]"),
    _Adapter(f"{_PAIR}, and takes the length of a step", "lambda u, h: f(u, h, 1.0)[1]"),
    _Adapter(_SEQUENCE, "lambda u, h: f(u[:, None], h)[1]"),
    _Adapter(_SEQUENCE, "lambda u, h: f(u[None], h)[1]"),
)


def explain(failure: CallFailed, system: System, t: float, x: Tensor) -> FieldError:
    """The call that failed, the model's own error, and any remedy that the evidence supports."""
    error = failure.error
    if isinstance(error, FieldError) and not isinstance(error, WrongOutput):
        return error
    if isinstance(error, WrongOutput):
        what = f"{error} It was called as {failure.call}."
    else:
        said = f"{type(error).__name__}: {str(error).rstrip('.')}"
        what = f"the field failed when called as {failure.call}. It raised {said}."
    remedy = _remedy(error, system, t, x)
    return FieldError(f"{what} {remedy}" if remedy else what)


def _remedy(error: Exception, system: System, t: float, x: Tensor) -> str | None:
    if "numpy()" in str(error):
        return "Autograd cannot follow NumPy: use torch functions instead."
    if _takes_back_a_hidden_state(system, t, x):
        return _HIDDEN_STATE
    if adapter := _working_adapter(system, t, x):
        shown = system.problem.marked(adapter.source, with_inputs=system.inputs is not None)
        return f"{adapter.convention}. With f for your model, pass `{shown}`."
    if swapped := swapped_arguments(system):
        return f"Also, {swapped}"
    if size := _working_size(error, system, t, x):
        return f"It runs on states of {size} variables, but these have {system.n}."
    return None


def _working_adapter(system: System, t: float, x: Tensor) -> _Adapter | None:
    """Of those that run, the first that takes a whole batch, or else the first."""
    working = []
    for adapter in _candidates(system):
        if found := _runs_as(adapter.source, system, t, x):
            if found.plan.style == "batch":
                return adapter
            working.append(adapter)
    return working[0] if working else None


def _takes_back_a_hidden_state(system: System, t: float, x: Tensor) -> bool:
    """Whether it is f(x, h=None) → (y, h). Its output alone would forget at every step."""
    if system.inputs is not None:
        return False
    forgetting = _runs_as("lambda x: f(x)[0]", system, t, x)
    remembering = forgetting and _runs_as("lambda x: f(x, f(x)[1])[0]", system, t, x)
    if forgetting is None or remembering is None:
        return False
    _, points = nearby(forgetting, x, len(x))
    return not agree(forgetting.value(t, points), remembering.value(t, points))


def _runs_as(source: str, system: System, t: float, x: Tensor) -> System | None:
    """The system of an expression in the user's field f, if that runs."""
    try:
        function = eval(source, {"f": system.model.function})
    except AttributeError:
        return None
    if not callable(function):
        return None
    model = system.model.adapted(function)
    model.all_varied, model.keywords, model.slots, model.batched = (), set(), {}, None
    return _runs(replace(system, params={}, model=model), t, x)


def _candidates(system: System) -> Iterator[_Adapter]:
    if system.model.recurrent:
        return
    if system.inputs is not None:
        yield from _FOR_DRIVEN_MAPS
    else:
        yield from _FOR_PROBLEM.get(system.problem.name, ())


def _working_size(error: Exception, system: System, t: float, x: Tensor) -> int | None:
    """Another number of variables with which the field runs. Its error usually names it."""
    if system.layout.is_tuple or len(system.layout.shapes[0]) > 1:
        return None
    named = [int(digits) for digits in re.findall(r"(?<![A-Za-z\d])\d+|(?<=\dx)\d+", str(error))]
    sizes = [n for n in dict.fromkeys(named) if n != system.n and 0 < n <= _LARGEST_SIZE]
    for size in sizes[:_MOST_SIZES]:
        resized = replace(system, layout=replace(system.layout, shapes=((size,),)))
        if _runs(resized, t, x.new_ones(1, size).expand(len(x), -1)):
            return size
    return None


def _runs(system: System, t: float, x: Tensor) -> System | None:
    try:
        return find_calling(system, t, x)
    except FieldError:
        return None
