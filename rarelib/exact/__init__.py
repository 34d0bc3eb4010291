"""Rare-event simulation."""

from typing import Any

from rarelib._exports import find


def __getattr__(name: str) -> Any:
    globals()[name] = find(__name__, name)
    return globals()[name]
