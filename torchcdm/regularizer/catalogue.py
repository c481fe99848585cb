"""Every penalty that users can name."""

import functools
import importlib
import pkgutil

from torchcdm.errors import one_of
from torchcdm.regularizer import penalties
from torchcdm.regularizer.penalty import Penalty


@functools.cache
def penalty_names() -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules(penalties.__path__))


def penalty_class(name: str) -> type[Penalty]:
    one_of("penalty", name, penalty_names())
    return importlib.import_module(f"{penalties.__name__}.{name}").PENALTY
