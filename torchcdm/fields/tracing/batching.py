"""Whether `vmap` would vectorise a call. Where it cannot, it loops by itself, and warns."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchcdm.fields.tracing.tracer import Tracer


class _RuleSearch(Tracer):
    """Looks up each operation on the sources, as `vmap` would."""

    def __init__(self, sources: Sequence[Tensor]) -> None:
        super().__init__(sources)
        self.complete = True

    def record(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, object]) -> object:
        if _has_kernel(func, "FuncTorchBatchedDecomposition"):
            with self:
                result = func.decompose(*args, **kwargs)
            if result is not NotImplemented:
                return result
        elif not _has_kernel(func, "FuncTorchBatched"):
            self.complete = False
        return func(*args, **kwargs)


def _has_kernel(func: OpOverload, key: str) -> bool:
    name = func.name()
    if not torch._C._dispatch_has_kernel(name):
        return True  # A query such as prim::device, which vmap never sees.
    return torch._C._dispatch_has_kernel_for_dispatch_key(name, key)


def has_batching_rules(call: Callable[[], object], sources: Sequence[Tensor]) -> bool:
    """Whether `vmap` has a rule for all that `call` does with the tensors `sources`."""
    # vmap acts before autograd, which would take composite operations apart.
    with torch._C._AutoDispatchBelowAutograd(), _RuleSearch(sources) as search:
        call()
    return search.complete
