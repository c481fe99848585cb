"""The operations that the compiler takes, with a module for each family.

A module holds the family's rules, and any primitives that only they need. Each is found here.
"""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
