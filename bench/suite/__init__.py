"""A module here is a benchmark: a one-line docstring, and `run(size: Size) -> Report`."""

import pkgutil
from importlib import import_module
from types import ModuleType


def load_benchmarks() -> dict[str, ModuleType]:
    names = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return {name: import_module(f"{__name__}.{name}") for name in names}
