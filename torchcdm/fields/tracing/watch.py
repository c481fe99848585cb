"""Watch a call of a field for what autograd and a trace cannot follow."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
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
_NO_GRAD = "code under no_grad, or a custom autograd.Function. Check its derivative"

# These keep their step control out of the graph, or differentiate by solving another equation. So
# their derivatives are right only to their tolerances.
_SOLVERS = {"torchdiffeq", "torchdyn", "torchode", "torchcde", "torchsde"}
_PERIODIC = {"sin", "cos", "tan", "polar", "remainder", "mod", "fmod", "frac"}


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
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
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        given = list(tensors_in((args, kwargs)))
        cause = _EXITS.get(name)
        self.fragile |= func in NORMALISATIONS
        if name in ("tensor", "as_tensor", "asarray", "new_tensor") and args:
            data = args[-1]
            if isinstance(data, list | tuple) or name in ("tensor", "new_tensor"):
                cause, given = _REBUILT, list(tensors_in(data))
        if cause:
            self.exits += [(cause, tensor) for tensor in given]
            self.branches |= name == "__bool__"
        elif name in ("detach", "detach_") or func == Tensor.data.__get__:  # type: ignore[attr-defined]
            cause = _DETACH
        elif name == "grad" and not kwargs.get("create_graph"):
            cause = "autograd.grad without create_graph=True. Add that argument"
        elif name != "__get__" and not torch.is_grad_enabled():
            cause = _NO_GRAD
        if cause and (any(t.requires_grad for t in given) or (cause == _NUMPY and self.cuts)):
            self.cuts.append(cause)
            if _comes_from_a_solver(cause):
                self.solves = True
            else:
                self.own_cuts.append(cause)
        if cause and self.solves and not torch.is_grad_enabled() and not called_by_a_solver():
            self.hidden.add(cause)
        if name.strip("_") in _PERIODIC or (name == "exp" and given[0].is_complex()):
            self.angles += [tensor for tensor in given if tensor.requires_grad]
        result = func(*args, **kwargs)
        for tensor in tensors_in(result):
            if _is_inexact(tensor) and tensor.requires_grad and tensor.grad_fn is not None:
                self.eps = max(self.eps, torch.finfo(tensor.dtype).eps)
        return result

    @property
    def may_hide_a_cut(self) -> bool:
        """Whether the equation of an adjoint solver does something that would cut its graph."""
        return not self.hidden <= {_NO_GRAD, _BRANCH}

    def likeliest_cut(self) -> str:
        """The cut most likely to be a mistake. NumPy needs a detach, and no_grad is often meant."""
        return min(self.own_cuts, key=lambda cause: (cause != _NUMPY, cause == _NO_GRAD))


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _callers() -> Iterator[str]:
    """The packages whose code is running, from the innermost out to the call of the field."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != "torchcdm.fields.model.model":
        package = package_of(frame)
        if package not in ("torch", "torchcdm"):
            yield package
        frame = frame.f_back


def called_by_a_solver() -> bool:
    """Whether the running torch function was called by the code of an ODE solver."""
    return next(_callers(), None) in _SOLVERS


def _comes_from_a_solver(cause: str) -> bool:
    """A solver's no_grad also covers the user's code that it calls. Its other cuts are its own."""
    return not _SOLVERS.isdisjoint(_callers()) if cause == _NO_GRAD else called_by_a_solver()
