"""Who else holds a field's weights. torch tells a module nothing of the modules above it."""

import inspect
from collections.abc import Iterator
from itertools import chain
from types import FrameType

from torch import Tensor, nn


def below(module: nn.Module, not_into: type | tuple[type, ...] = ()) -> Iterator[nn.Module]:
    """The module and all that it holds, once each, even where they hold each other."""
    pending, seen = [module], {id(module)}
    while pending:
        part = pending.pop()
        if not isinstance(part, not_into):
            yield part
            children = vars(part).get("_modules", {}).values()
            fresh = [child for child in children if child is not None and id(child) not in seen]
            seen.update(map(id, fresh))
            pending += fresh


def held_elsewhere(module: nn.Module, root: nn.Module, borrowers: type) -> dict[str, Tensor]:
    """By name, the tensors of `module` that `root` also holds, other than through a borrower."""
    owned = {
        id(tensor)
        for part in below(root, not_into=borrowers)
        for tensor in chain(part.parameters(recurse=False), part.buffers(recurse=False))
    }
    named = chain(
        module.named_parameters(remove_duplicate=False),
        module.named_buffers(remove_duplicate=False),
    )
    return {name: tensor for name, tensor in named if id(tensor) in owned}


def being_saved(destination: object) -> nn.Module | None:
    """The outermost module whose `state_dict` this thread is writing to `destination`."""
    calls = _calls_of(nn.Module.state_dict.__code__)
    modules = [call["self"] for call in calls if call["destination"] is destination]
    return modules[-1] if modules else None


def being_loaded() -> nn.Module | None:
    """The module whose `load_state_dict` this thread is in."""
    return next((call["self"] for call in _calls_of(nn.Module.load_state_dict.__code__)), None)


def _calls_of(code: object) -> Iterator[dict]:
    """The variables of each running call of this code, from the innermost out."""
    frame: FrameType | None = inspect.currentframe()
    while frame is not None:
        if frame.f_code is code:
            yield frame.f_locals
        frame = frame.f_back
