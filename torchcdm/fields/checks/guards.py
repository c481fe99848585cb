"""Keep the probing of a field from changing anything. Each guard acts on its own thread only."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch._ops import OpOverload
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchcdm.errors import FieldError
from torchcdm.fields.holding import PowerHold
from torchcdm.fields.kernels.muting import muted
from torchcdm.fields.tracing import (
    ThreadMode,
    aten,
    draws_random_numbers,
    may_cut_graph,
    running_layer,
    tensors_in,
)


class Unfit(FieldError):
    """A fault that no other way of calling the field can cure."""


class NeedsHolding(Unfit):
    """The field has a layer in training mode, and was stopped before that layer did anything."""


# What a layer in training mode calls before it has drawn or changed anything. BatchNorm begins by
# adding one to its count of batches.
_TRAINING_CALLS = {
    *("add_", "batch_norm", "dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout"),
    *("feature_alpha_dropout", "multi_head_attention_forward"),
    *("lstm", "gru", "rnn_tanh", "rnn_relu"),
}
_FSDP_MARK = "FSDP::"  # Its hooks begin by giving the profiler a name like this.
# A training step passes through the guard, so it waves on these, which neither draw nor warn.
_COMMONEST = {functional.linear, functional.silu, functional.relu, torch.tanh, torch.cat}


class LayerGuard(TorchFunctionMode):
    """Stop the field before a layer makes it random, or makes its members depend on each other.

    It also drops torch's warnings, since probes pass shapes that the field's author never meant.
    Where `hold` could cure the field, it raises `NeedsHolding`.
    """

    def __init__(self, modules: dict[str, nn.Module], hold: type[PowerHold] = PowerHold) -> None:
        super().__init__()
        self._modules, self._hold = modules, hold
        self.saw_a_cut = False  # Of the graph.

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if func in _COMMONEST and torch.is_grad_enabled():
            return func(*args, **kwargs)
        self.saw_a_cut = self.saw_a_cut or may_cut_graph(func, args, kwargs)
        if self._hold.acts_on(func, args, kwargs):
            raise NeedsHolding("the field has a layer in training mode: call model.eval() first.")
        if args and isinstance(args[0], str) and args[0].startswith(_FSDP_MARK):
            raise Unfit(
                "the field calls a module that FSDP has sharded, whose hooks would free its "
                "weights too early. A regulariser or an evolution gathers them if that module is "
                "its field, or a submodule of it. Other calls need a model with whole weights."
            )
        if (name := getattr(func, "__name__", "")) in _TRAINING_CALLS:
            self._inspect(running_layer(), may_draw=name != "add_")
        if func is functional.batch_norm and kwargs.get("training"):
            args = tree_map_only(Tensor, Tensor.clone, args)  # It writes to its running statistics.
        return muted(func, *args, **kwargs)

    def _inspect(self, layer: nn.Module | None, may_draw: bool) -> None:
        if layer is None:
            return
        names = {id(module): f" {name!r}" for name, module in self._modules.items() if name}
        which = f"Its layer{names.get(id(layer), '')} is a {type(layer).__name__}"
        batch_norm = isinstance(layer, nn.modules.batchnorm._BatchNorm)
        if batch_norm and layer.running_mean is None:
            raise Unfit(f"the field mixes its members. {which} with no running statistics.")
        if layer.training and (batch_norm or (may_draw and _drops(layer))):
            fault = "mixes its members" if batch_norm else "is random"
            raise Unfit(f"the field {fault}. {which} in training mode: call model.eval() first.")


def _drops(layer: nn.Module) -> bool:
    if isinstance(layer, nn.modules.dropout._DropoutNd):
        return layer.p > 0
    stacked = isinstance(layer, nn.RNNBase) and layer.num_layers > 1
    return (stacked or isinstance(layer, nn.MultiheadAttention)) and bool(layer.dropout)


class PrivateDraws(ThreadMode):
    """Give the field random numbers from generators of its own, and note what drew them.

    To draw from the global generator and then rewind it would repeat other threads' numbers.
    """

    def __init__(self) -> None:
        super().__init__()
        self.drawn: set[str] = set()
        self.uses_batch_statistics = False
        self._generators: dict[torch.device, torch.Generator] = {}
        self._first_state = torch.get_rng_state()
        self._seeds_itself = False
        self._error: Exception | None = None

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        # Function modes would otherwise act on TorchScript here, as they do in no other call.
        with torch._C.DisableTorchFunction():
            try:
                return self._run(func, args, kwargs or {})
            except (RuntimeError, IndexError) as error:
                self._error = error
                raise

    def restored(self, error: Exception) -> Exception:
        """The error of the field. TorchScript drops the text of one that passes through a mode."""
        emptied = str(error).rstrip().endswith("RuntimeError:")
        return self._error if emptied and self._error is not None else error

    def _run(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, object]) -> object:
        if func is aten.native_batch_norm.default and args[5]:
            self.uses_batch_statistics = True
        if not draws_random_numbers(func) or self._is_seeded(args, kwargs):
            return func(*args, **kwargs)
        if func is aten.native_dropout.default and args[2] is not False:
            self.drawn.add("bernoulli")
            return self._dropout(*args[:2])
        seeded = _with_generator(func) or _BY_FILLING.get(func)
        if seeded is None:  # Such as attention, which has the tag for the sake of its dropout.
            return func(*args, **kwargs)
        self.drawn.add(func.overloadpacket.__name__.rstrip("_"))
        device = kwargs.get("device") or next(tensors_in(args), self._first_state).device
        return seeded(*args, **(kwargs | {"generator": self._generator(torch.device(str(device)))}))

    def _is_seeded(self, args: Sequence[object], kwargs: dict[str, object]) -> bool:
        """Whether the field brings a generator, or has just seeded the global one."""
        if any(isinstance(value, torch.Generator) for value in (*args, *kwargs.values())):
            return True
        state = torch.get_rng_state()
        if not self._seeds_itself and not state.equal(self._first_state):
            fresh = torch.Generator().manual_seed(torch.initial_seed())
            self._seeds_itself = state.equal(fresh.get_state())
        return self._seeds_itself

    def _generator(self, device: torch.device) -> torch.Generator:
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(torch.initial_seed())
        return self._generators[device]

    def _dropout(self, x: object, p: object) -> tuple[Tensor, Tensor]:
        """The fused dropout of GPUs takes no generator."""
        assert isinstance(x, Tensor) and isinstance(p, float)
        kept = torch.empty_like(x).bernoulli_(1 - p, generator=self._generator(x.device))
        return x * kept / (1 - p), kept.bool()


def _filled_by(fill: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def draw(like: Tensor, generator: torch.Generator, **options: Any) -> Tensor:
        return fill(aten.empty_like.default(like, **options), generator=generator)

    return draw


# In older releases of torch, these take no generator.
_BY_FILLING = {
    aten.rand_like.default: _filled_by(Tensor.uniform_),
    aten.randn_like.default: _filled_by(Tensor.normal_),
}


def _with_generator(func: OpOverload) -> OpOverload | None:
    """The overload that takes the same arguments and a generator, which may be `func` itself."""
    wanted = {(a.name, str(a.type)) for a in func._schema.arguments if a.name != "generator"}
    for name in func.overloadpacket.overloads():
        other = getattr(func.overloadpacket, name)
        arguments = other._schema.arguments
        rest = {(a.name, str(a.type)) for a in arguments if a.name != "generator"}
        if rest == wanted and any(a.name == "generator" for a in arguments):
            return other
    return None
