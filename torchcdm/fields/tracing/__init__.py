"""Follow one call of a field: a `Tracer` sees its operations, and a `Watch` sees its Python."""

from torchcdm.fields.tracing.tracer import (
    ThreadMode,
    Tracer,
    Untraceable,
    aten,
    is_traced,
    storage,
    unwrapped,
)
from torchcdm.fields.tracing.watch import Watch, called_by_a_solver, tensors_in

__all__ = [
    "ThreadMode",
    "Tracer",
    "Untraceable",
    "Watch",
    "aten",
    "called_by_a_solver",
    "is_traced",
    "storage",
    "tensors_in",
    "unwrapped",
]
