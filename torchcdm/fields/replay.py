"""Run a traced call again without Python's and autograd's overhead."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.fields.modes import tensors_in
from torchcdm.fields.probes import agree, noise
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Tracer, Untraceable, aten

# A result that is equal to the argument. Autograd makes these when it saves a tensor.
_COPIES = {aten.detach.default, aten.alias.default}


# Python's own bindings of common operations cost half as much to call as torch.ops does.
_BINDINGS = {
    getattr(aten, name): getattr(torch, name, None) or getattr(Tensor, name)
    for name in (
        *("add", "sub", "rsub", "mul", "div", "neg", "tanh", "sin", "cos", "mm", "addmm", "bmm"),
        *("view", "expand", "permute", "transpose", "t", "select", "unbind", "unsqueeze"),
        *("squeeze", "split_with_sizes", "cat", "stack"),
    )
}


class Tape(Tracer):
    """The live operations of one call, as lines of Python. Everything else is a constant.

    Constants are the very tensors that the call used, so gradients reach the parameters.
    """

    def __init__(self, sources: Sequence[Tensor]) -> None:
        super().__init__(sources)
        self._names = {id(source): f"v{index}" for index, source in enumerate(sources)}
        self._inputs = list(self._names.values())
        self._constants: dict[str, Any] = {}
        self._lines: list[tuple[list[str], set[str], str]] = []

    def record(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func._schema.is_mutable:
            self.refuse("it changes a tensor in place")
        result = func(*args, **kwargs)
        if func in _COPIES or (func is aten.clone.default and result.stride() == args[0].stride()):
            self._names[id(result)] = self._spell(args[0])
            return result
        spelled = [*map(self._spell, args), *(f"{k}={self._spell(v)}" for k, v in kwargs.items())]
        used = {self._names[id(t)] for t in tensors_in((args, kwargs)) if id(t) in self._names}
        outputs = result if isinstance(result, tuple | list) else [result]
        made = [f"r{len(self._lines)}_{index}" for index in range(len(outputs))]
        self._names.update((id(o), m) for o, m in zip(outputs, made, strict=True) if o is not None)
        call = self._spell(_BINDINGS.get(func.overloadpacket, func))
        target = ", ".join(made) + ("," if outputs is result else "")
        self._lines.append((made, used, f"{target} = {call}({', '.join(spelled)})"))
        return result

    def function(self, result: Tensor) -> Callable[..., Tensor]:
        """The operations that `result` needs, as a function of the sources."""
        output = self._spell(result)
        self.require_complete()
        needed, body = {output}, [f"return {output}"]
        for made, used, line in reversed(self._lines):
            if not needed.isdisjoint(made):
                needed |= used
                body.append(line)
        scope = dict(self._constants)
        exec("\n    ".join([f"def replay({', '.join(self._inputs)}):", *reversed(body)]), scope)
        return scope.pop("replay")

    def _spell(self, value: Any) -> str:
        if isinstance(value, list | tuple) and any(True for _ in tensors_in(value)):
            return f"[{', '.join(map(self._spell, value))}]"
        if isinstance(value, Tensor) and id(value) in self._names:
            return self._names[id(value)]
        if self.is_live(value):
            self.refuse("it uses an alias of the state that the trace did not see")
        name = f"c{len(self._constants)}"
        self._constants[name] = value
        return name


def replayed(
    function: Callable[..., Tensor], system: System, *examples: Tensor
) -> Callable[..., Tensor] | None:
    """A faster `function(system, *tensors)` for tensors like the examples, if that is safe."""
    sources = [
        example.detach().clone().requires_grad_(example.requires_grad) for example in examples
    ]
    try:
        with Tape(sources) as tape:
            result = function(replace(system, watch=tape.watch), *sources)
        if tape.watch.cuts and result.requires_grad:
            return None  # The replay would pass gradients where the field stops them.
        replay = tape.function(result)
        with torch.no_grad():  # Elsewhere, in case an input slipped past the trace.
            moved = [v * (1 + noise(v, 7) / 64) if v.is_floating_point() else v for v in sources]
            found, expected = replay(*moved), function(system, *moved)
    except (Untraceable, RuntimeError, TypeError, ValueError, AssertionError):
        return None
    return replay if agree(found, expected) else None
