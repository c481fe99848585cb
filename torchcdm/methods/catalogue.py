"""Every method that users can name."""

import importlib
import pkgutil

from torchcdm.methods import tableaus
from torchcdm.methods.method import Adams, Lsoda, Method
from torchcdm.methods.radau import Radau


def _tableaus() -> dict[str, Method]:
    names = [module.name for module in pkgutil.iter_modules(tableaus.__path__)]
    return {name: importlib.import_module(f"{tableaus.__name__}.{name}").TABLEAU for name in names}


METHODS: dict[str, Method] = {
    **_tableaus(),
    "explicit_adams": Adams(implicit=False),
    "implicit_adams": Adams(implicit=True),
    "fixed_adams": Adams(implicit=True),
    "scipy_solver": Lsoda(),
    "stiff": Radau(stages=5),
}
