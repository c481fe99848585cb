"""The tensors through which a gradient leaves the field."""

from torch import Tensor, nn

from torchcdm.errors import FieldError
from torchcdm.fields.system import System


def find_leaves(system: System, t: float, x: Tensor) -> tuple[Tensor, ...]:
    """Every tensor that the field's gradient reaches, including those held in closures."""
    rows = slice(system.plan.size or 2)
    point = x[rows].detach().requires_grad_()
    probe = system.select(rows)
    try:
        value = probe.evaluate(probe.clock(t), point)
    except FieldError as error:
        raise FieldError(str(error)) from None
    owner = getattr(system.model.field, "__self__", system.model.field)
    found = list(owner.parameters()) if isinstance(owner, nn.Module) else []
    pending, seen = [value.grad_fn], set()
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
            found += [node.variable] if hasattr(node, "variable") else []
    wanted = (leaf for leaf in found if leaf.requires_grad and leaf is not point)
    return tuple({id(leaf): leaf for leaf in wanted if not leaf.is_inference()}.values())
