"""Run a traced call again without the user's Python, and without autograd's overhead."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchcdm.fields.probes import agree, noise
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Tracer, Untraceable, Watch, aten, storage, tensors_in

# A result that is equal to the argument. Autograd makes these when it saves a tensor.
ALIASES = {aten.detach.default, aten.alias.default}

# Python's own bindings of common operations cost half as much to call as torch.ops does.
BINDINGS = {
    getattr(aten, name): getattr(torch, name, None) or getattr(Tensor, name)
    for name in (
        *("add", "sub", "rsub", "mul", "div", "neg", "tanh", "sin", "cos", "mm", "addmm", "bmm"),
        *("view", "expand", "permute", "transpose", "t", "select", "unbind", "unsqueeze"),
        *("squeeze", "split_with_sizes", "cat", "stack", "add_", "mul_", "tanh_", "sigmoid_"),
    )
}
# A replay is tried on inputs that are moved by this share: far above round-off, yet still in range.
_SHIFT = 1 / 64


@dataclass(frozen=True)
class Replay:
    """A traced call, as a function of its sources.

    `constants` are the very tensors that the call used, so gradients reach whatever made them.
    """

    function: Callable[..., Tensor]  # Of the constants, as one sequence, and then the sources.
    constants: tuple[Tensor, ...]
    text: str  # The function's source.
    settings: dict[str, object]  # The operations and the plain values that the text names.

    def form(self) -> Hashable:
        """Equal for two replays that do the same to their constants and sources."""
        names: dict[str, str] = {}  # In the text, they come from addresses.

        def renamed(match: re.Match[str]) -> str:
            if match[0] in self.settings:
                return repr(self.settings[match[0]])
            return names.setdefault(match[0], f"c{len(names)}")

        return re.sub(r"\bc\d+\b", renamed, self.text)

    def using(self, constants: Sequence[Tensor]) -> Callable[..., Tensor]:
        return partial(self.function, constants)


@dataclass(frozen=True)
class _Line:
    """One operation. Memory is listed beside names, since a write reaches every view of it."""

    text: str
    writes: set[str | int]
    reads: set[str | int]
    shortcut: str | None = None  # For a copy: what will do if neither side is ever changed.


class _LiveCuts(Watch):
    """Also notes whether the graph is cut on the way from a source, where a replay would not."""

    def __init__(self, is_live: Callable[[object], bool]) -> None:
        super().__init__()
        self._is_live, self._seen = is_live, False

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        before = len(self.cuts)
        result = super().__torch_function__(func, types, args, kwargs)
        if len(self.cuts) > before or not torch.is_grad_enabled():
            self._seen |= self._is_live((args, kwargs))
        return result

    @property
    def found(self) -> bool:
        return self._seen and bool(self.cuts)


class Tape(Tracer):
    """The live operations of one call, as lines of Python. Everything else is a constant."""

    def __init__(self, sources: Sequence[Tensor]) -> None:
        super().__init__(sources)
        self.watch: _LiveCuts = _LiveCuts(self.is_live)
        self._names = {id(source): f"v{index}" for index, source in enumerate(sources)}
        self._inputs = list(self._names.values())
        self._given = {storage(source) for source in sources}
        self._constants: dict[str, object] = {}
        self._lines: list[_Line] = []
        self._aliases: set[int] = set()
        self._changed: set[str | int] = set()
        self._scratch: dict[int, tuple[str, torch.dtype]] = {}
        self._unfaithful: set[str | int] = set()

    def record(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, object]) -> object:
        reshapes = torch.Tag.inplace_view in func.tags
        targets = [] if reshapes else list(written_by(func, args, kwargs))
        for target in targets:
            self._prepare_to_change(target)
        if func in ALIASES:
            return self._alias(func, next(tensors_in(args)))
        spelled = [*map(self._spell, args), *(f"{k}={self._spell(v)}" for k, v in kwargs.items())]
        reads = self._references((args, kwargs))
        result = func(*args, **kwargs)
        outputs = result if isinstance(result, tuple | list) else [result]
        made = [f"r{len(self._lines)}_{index}" for index in range(len(outputs))]
        self._names.update((id(o), m) for o, m in zip(outputs, made, strict=True) if o is not None)
        left = ", ".join(made) + ("," if outputs is result else "")
        call = self._as_view(func) if reshapes else BINDINGS.get(func.overloadpacket, func)
        text = f"{left} = {self._constant(call)}({', '.join(spelled)})"
        line = _Line(text, {*made, *map(storage, targets)}, reads)
        if func is aten.clone.default and _same_layout(result, next(tensors_in(args))):
            line = replace(line, reads=reads | {storage(result)}, shortcut=f"{left} = {spelled[0]}")
        if targets and result is None:
            self.refuse(f"{func} changes tensors that it does not return")
        self._lines.append(line)
        return result

    def replay(self, result: Tensor) -> Replay:
        """The operations that `result` needs."""
        body = [f"return {self._spell(result)}"]
        needed = self._references(result)
        self.require_complete()
        for line in reversed(self._lines):
            if not needed.isdisjoint(line.writes):
                needed |= line.reads
                unchanged = self._changed.isdisjoint(line.reads)
                body.append(line.shortcut if line.shortcut and unchanged else line.text)
        tensors = {
            name: value
            for name, value in self._constants.items()
            if name in needed and isinstance(value, Tensor)
        }
        if needed & self._unfaithful or self.is_live(tensors):
            raise Untraceable("it changes a tensor in place whose earlier value it needs")
        head = [f"def replay(constants, {', '.join(self._inputs)}):"]
        head.append(f"[{', '.join(tensors)}] = constants")
        settings = {name: v for name, v in self._constants.items() if not isinstance(v, Tensor)}
        text, scope = "\n    ".join([*head, *reversed(body)]), dict(settings)
        exec(text, scope)
        function = scope.pop("replay")
        assert callable(function)
        return Replay(function, tuple(tensors.values()), text, settings)

    def _alias(self, func: OpOverload, tensor: Tensor) -> Tensor:
        result = func(tensor)
        self._names[id(result)] = self._name(tensor)
        self._aliases.add(id(result))
        self.results.append(tensor)
        return result

    def _prepare_to_change(self, target: Tensor) -> None:
        """A constant that is written to, as `torch.zeros(n)` often is, is copied for each call."""
        memory = storage(target)
        self._changed.add(memory)
        if memory in self._given:
            self.refuse("it changes its arguments in place")
        if self.is_live(target):
            return
        base = target if target._base is None else target._base
        name, first = f"m{len(self._lines)}", self._constant(base.detach().clone())
        self._lines.append(_Line(f"{name} = {first}.clone()", {name}, {first}))
        self._names[id(base)], self._scratch[memory] = name, (name, base.dtype)
        self.results.append(base)
        if base.requires_grad or base.nbytes != base.untyped_storage().nbytes():
            self._unfaithful.add(name)

    def _as_view(self, func: OpOverload) -> OpOverload:
        """`squeeze` for `squeeze_`, so that other names for the tensor keep their shape."""
        packet = getattr(aten, func.overloadpacket.__name__.rstrip("_"), None)
        view = getattr(packet, func._overloadname, None)
        if view is None or not view.is_view:
            self.refuse(f"{func} changes a tensor's memory")
        return view or func

    def _references(self, value: object) -> set[str | int]:
        """The names and the memory of the tensors in `value`."""
        tensors = list(tensors_in(value))
        return {*map(self._name, tensors), *map(storage, tensors)}

    def _spell(self, value: object) -> str:
        if isinstance(value, list | tuple) and any(True for _ in tensors_in(value)):
            return f"[{', '.join(map(self._spell, value))}]"
        if not isinstance(value, Tensor):
            return self._constant(value)
        detached = id(value) in self._aliases and value.grad_fn is None
        return f"{self._name(value)}.detach()" if detached else self._name(value)

    def _name(self, value: Tensor) -> str:
        if id(value) in self._names:
            return self._names[id(value)]
        base, dtype = self._scratch.get(storage(value), ("", None))
        if value.dtype == dtype:  # A view that was taken while its base was still a constant.
            name = self._names[id(value)] = f"m{len(self._lines)}"
            layout = f"{tuple(value.shape)}, {value.stride()}, {value.storage_offset()}"
            self._lines.append(_Line(f"{name} = {base}.as_strided({layout})", {name}, {base}))
            self.results.append(value)
            return name
        if self.is_live(value):
            self.refuse("it uses an alias of the state that the trace did not see")
        return self._constant(value)

    def _constant(self, value: object) -> str:
        name = f"c{id(value)}"
        self._constants[name] = value
        return name


def written_by(
    func: OpOverload, args: Sequence[object], kwargs: dict[str, object]
) -> Iterator[Tensor]:
    """The tensors that an operation changes in place."""
    if func._schema.is_mutable:
        for index, argument in enumerate(func._schema.arguments):
            if argument.alias_info is not None and argument.alias_info.is_write:
                yield from tensors_in(
                    args[index] if index < len(args) else kwargs.get(argument.name)
                )


def _same_layout(a: Tensor, b: Tensor) -> bool:
    strided = a.layout == b.layout == torch.strided
    return strided and a.stride() == b.stride() and a.storage_offset() == b.storage_offset()


def replayed(function: Callable[..., Tensor], system: System, *examples: Tensor) -> Replay | None:
    """A faster `function(system, *tensors)` for tensors like the examples, if that is safe."""
    sources = [
        example.detach().clone().requires_grad_(example.requires_grad) for example in examples
    ]
    try:
        with Tape(sources) as tape:
            result = function(replace(system, watch=tape.watch), *sources)
        if result.requires_grad and (tape.watch.found or system.plan.route.trains is False):
            return None  # The replay would pass gradients where the field or the check stops them.
        replay = tape.replay(result)
        with torch.no_grad():  # Elsewhere, in case an input slipped past the trace.
            moved = [
                v * (1 + noise(v, 7) * _SHIFT) if v.is_floating_point() else v for v in sources
            ]
            found, expected = replay.function(replay.constants, *moved), function(system, *moved)
    except (Untraceable, RuntimeError, TypeError, ValueError, AssertionError):
        return None
    return replay if agree(found, expected) else None
