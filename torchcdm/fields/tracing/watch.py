"""Watch a call of a field for what autograd and a trace cannot follow."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchcdm.errors import package_of
from torchcdm.fields.kernels.spelled import NORMALISATIONS

_NUMBER = "a Python number (.item(), float() or a math function). Use torch functions instead"
_NUMPY = "NumPy. Use torch functions instead"
_DETACH = "detach() or .data. Remove it"
_REBUILT = "torch.tensor([...]), which cuts the graph. Use torch.stack([...]) instead"
_BRANCH = "a branch"
_EXITS = {
    **dict.fromkeys(["item", "tolist", "__float__", "__int__", "__index__"], _NUMBER),
    **dict.fromkeys(["numpy", "__array__", "__dlpack__"], _NUMPY),
    "__bool__": _BRANCH,
}
_FIRST_ORDER = "autograd.grad without create_graph=True. Add that argument"
_NO_GRAD = (
    "code under no_grad, or a custom autograd.Function. Check its derivative, which must be the "
    "true one, and no surrogate gradient of a spike or a step"
)

CALLER = "torchcdm.fields.model.model"  # The module whose code calls the field.

# These keep their step control out of the graph, or differentiate by solving another equation. So
# their derivatives are right only to their tolerances.
_SOLVERS = {"torchdiffeq", "torchdyn", "torchode", "torchcde", "torchsde"}
_PERIODIC = {"sin", "cos", "tan", "polar", "remainder", "mod", "fmod", "frac"}
_READ_DATA = Tensor.data.__get__  # type: ignore[attr-defined]
_CONTAINERS = (list, tuple, dict)


def tensors_in(value: object) -> Iterator[Tensor]:
    """The tensors in nested lists, tuples and dicts. It runs for every traced operation."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, _CONTAINERS):
        for item in value.values() if isinstance(value, dict) else value:
            if isinstance(item, Tensor):
                yield item
            elif isinstance(item, _CONTAINERS) and item:
                yield from tensors_in(item)


class Watch(TorchFunctionMode):
    """Note where values leave torch, where the graph is cut, and the coarsest precision used."""

    def __init__(self) -> None:
        super().__init__()
        self.exits: list[tuple[str, Tensor]] = []
        self.cuts: list[str] = []
        self.branches = False
        self.fragile = False
        self.solves = False  # Whether an ODE solver inside the field cuts the graph.
        self.own_cuts: list[str] = []  # The cuts that are not such a solver's.
        self.hidden: set[str] = set()  # The causes of cuts in the user's code under its no_grad.
        self.angles: list[Tensor] = []  # The arguments of periodic functions, if in the graph.
        self.eps = 0.0

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        given = list(tensors_in((args, kwargs)))
        self.fragile |= func in NORMALISATIONS
        if _rebuilds(name, args):
            self._note_exit(_REBUILT, list(tensors_in(args[-1])))
        elif name in _EXITS:
            self._note_exit(_EXITS[name], given)
        elif cause := _cause_of_cut(func, name, kwargs):
            self._note_cut(cause, given)
        if name.strip("_") in _PERIODIC or (name == "exp" and given[0].is_complex()):
            self.angles += [tensor for tensor in given if tensor.requires_grad]
        result = func(*args, **kwargs)
        with torch._C.DisableTorchFunction():  # Other modes need not see these attributes read.
            for tensor in tensors_in(result):
                if tensor.grad_fn is not None and _is_inexact(tensor):
                    self.eps = max(self.eps, torch.finfo(tensor.dtype).eps)
        return result

    def _note_exit(self, cause: str, tensors: list[Tensor]) -> None:
        self.exits += [(cause, tensor) for tensor in tensors]
        self.branches |= cause == _BRANCH
        self._note_cut(cause, tensors)

    def _note_cut(self, cause: str, tensors: list[Tensor]) -> None:
        follows_a_detach = cause == _NUMPY and bool(self.cuts)
        if follows_a_detach or any(tensor.requires_grad for tensor in tensors):
            self.cuts.append(cause)
            if _comes_from_a_solver(cause):
                self.solves = True
            else:
                self.own_cuts.append(cause)
        if self.solves and not torch.is_grad_enabled() and not called_by_a_solver():
            self.hidden.add(cause)

    @property
    def may_hide_a_cut(self) -> bool:
        """Whether the equation of an adjoint solver does something that would cut its graph."""
        return not self.hidden <= {_NO_GRAD, _BRANCH}

    def likeliest_cut(self) -> str:
        """In words, the cuts that may be at fault. NumPy needs a detach, so it stands alone."""
        if _NUMPY in self.own_cuts:
            return _NUMPY
        plain = next((cause for cause in self.own_cuts if cause != _NO_GRAD), None)
        if plain is None or _NO_GRAD not in self.own_cuts:
            return plain or _NO_GRAD
        return f"{plain}, unless it is meant. It also goes through {_NO_GRAD}"


def may_cut_graph(func: object, args: Sequence[object], kwargs: dict[str, object]) -> bool:
    """Whether a `Watch` would note a cut at this call. It is far cheaper than one."""
    name = getattr(func, "__name__", "")
    may_cut = _rebuilds(name, args) or name in _EXITS or _cause_of_cut(func, name, kwargs)
    return bool(may_cut) and any(tensor.requires_grad for tensor in tensors_in((args, kwargs)))


def _rebuilds(name: str, args: Sequence[object]) -> bool:
    """Whether the call makes a new tensor from the values of others."""
    if name in ("tensor", "new_tensor"):
        return bool(args)
    return name in ("as_tensor", "asarray") and bool(args) and isinstance(args[-1], list | tuple)


def _cause_of_cut(func: object, name: str, kwargs: dict[str, object]) -> str | None:
    """Why the call would cut the graph of its arguments, though their values stay in torch."""
    if name == "__get__":
        return _DETACH if func == _READ_DATA else None
    if name in ("detach", "detach_"):
        return _DETACH
    if name == "grad" and not kwargs.get("create_graph"):
        return _FIRST_ORDER
    return None if torch.is_grad_enabled() else _NO_GRAD


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _callers() -> Iterator[str]:
    """The packages whose code is running, from the innermost out to the call of the field."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != CALLER:
        package = package_of(frame)
        if package not in ("torch", "torchcdm"):
            yield package
        frame = frame.f_back


def running_layer() -> nn.Module | None:
    """The innermost module of the field whose `forward` this thread is in."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != CALLER:
        if frame.f_code.co_name == "forward":
            owner = frame.f_locals.get("self")
            if isinstance(owner, nn.Module):
                return owner
        frame = frame.f_back
    return None


def running_line() -> str:
    """Where in the user's code this thread is, as words that can end a sentence."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != CALLER:
        if frame.f_globals.get("__name__") == "torch.distributions.distribution":
            return ", as torch's distributions do unless each has validate_args=False"
        if package_of(frame) not in ("torch", "torchcdm"):
            return f", in line {frame.f_lineno} of {Path(frame.f_code.co_filename).name}"
        frame = frame.f_back
    return ""


def called_by_a_solver() -> bool:
    """Whether the running torch function was called by the code of an ODE solver."""
    return next(_callers(), None) in _SOLVERS


def _comes_from_a_solver(cause: str) -> bool:
    """A solver's no_grad also covers the user's code that it calls. Its other cuts are its own."""
    return not _SOLVERS.isdisjoint(_callers()) if cause == _NO_GRAD else called_by_a_solver()
