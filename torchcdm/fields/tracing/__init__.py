"""Follow one call of a field: a `Tracer` sees its operations, and a `Watch` sees its Python."""

from torchcdm.fields.tracing.tracer import (
    ThreadMode,
    Tracer,
    Untraceable,
    aten,
    draws_random_numbers,
    is_traced,
    reads_only_a_shape,
    storage,
    unwrapped,
)
from torchcdm.fields.tracing.watch import (
    CALLER,
    Watch,
    called_by_a_solver,
    may_cut_graph,
    running_layer,
    tensors_in,
)

__all__ = [
    "CALLER",
    "ThreadMode",
    "Tracer",
    "Untraceable",
    "Watch",
    "aten",
    "called_by_a_solver",
    "draws_random_numbers",
    "is_traced",
    "may_cut_graph",
    "reads_only_a_shape",
    "running_layer",
    "storage",
    "tensors_in",
    "unwrapped",
]
