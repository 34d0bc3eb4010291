"""Find a public name in the module that lists it in ``__all__``."""

import importlib
import re
from pathlib import Path
from typing import Any

_SUBPACKAGES = ("exact", "plots", "published")


def find(package: str, name: str) -> Any:
    root = Path(__file__).parent
    folder = root.parent.joinpath(*package.split("."))
    if folder == root and name in _SUBPACKAGES:
        return importlib.import_module(f"rarelib.{name}")
    for path in folder.rglob("*.py"):
        if folder == root and path.relative_to(root).parts[0] in _SUBPACKAGES:
            continue
        listed = re.search(r"^__all__ = \[(.*?)\]", path.read_text(), re.S | re.M)
        if listed and f'"{name}"' in listed[1]:
            module = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            return getattr(importlib.import_module(module.removesuffix(".__init__")), name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
