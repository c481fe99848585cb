"""The reverse passes of a kernel's field, and where their sums belong among the weights."""

from dataclasses import dataclass

import numpy as np

from torchcdm.compiler import Program
from torchcdm.compiler.graph import FIRST_WEIGHT
from torchcdm.compiler.primitives import Ids
from torchcdm.compiler.reverse import pull_back

_ALIGNMENT = 16  # Scalars, so that the sums of dense layers begin on a cache line.


@dataclass(frozen=True)
class Adjoint:
    """What pullback.h needs.

    Attributes:
        programs: by the names that it calls them.
        sizes: its macros for the parts of a thread's sums.
        owners: the weight that each sum belongs to. Padding belongs to the one after the last.
    """

    programs: dict[str, Program]
    sizes: dict[str, int]
    owners: Ids

    @classmethod
    def of(cls, whole: Program) -> "Adjoint":
        field = pull_back(whole.only("f", "velocity", "observed"), ("x", "v", "own"))
        trace = pull_back(whole.only("image"), ("x", "own"))
        weights = np.concatenate([field.weights_bar, trace.weights_bar])
        weights = np.pad(weights, (0, -len(weights) % _ALIGNMENT))
        sizes = {
            "FIELD_WEIGHTS": len(field.weights_bar),
            "TRACE_WEIGHTS": len(trace.weights_bar),
            "WEIGHTS": len(weights),
            "FIELD_PRODUCTS": len(field.products),
            "PRODUCTS": len(field.products) + len(trace.products),
        }
        ids, graph = np.concatenate([weights, field.products, trace.products]), whole.graph
        return cls(
            programs={"pull_back_field": field.program, "pull_back_jacobian": trace.program},
            sizes=sizes,
            owners=np.where(graph.is_learnt(ids), ids - FIRST_WEIGHT, len(graph.weights)),
        )
