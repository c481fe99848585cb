"""Where a result's gradient would go."""

from collections.abc import Iterator

from torch import Tensor


def leaves_behind(value: Tensor, state: Tensor) -> Iterator[Tensor]:
    """The leaves of the graph of `value`, other than `state` and those behind it."""
    pending, seen = [value.grad_fn], {state.grad_fn}
    if value.is_leaf and value.requires_grad and value is not state:
        yield value
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending += [child for child, _ in node.next_functions]
            leaf = getattr(node, "variable", state)
            if leaf is not state and isinstance(leaf, Tensor):
                yield leaf
