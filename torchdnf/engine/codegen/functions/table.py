"""The table of traceable functions, which the other files here fill."""

from collections.abc import Callable
from typing import Any

FUNCTIONS: dict[str, Callable[..., Any]] = {}
# These return a view, so a later change in place would reach two tensors.
VIEWS: set[str] = set()


def define(names: str, group: set[str] | None = None) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        FUNCTIONS.update(dict.fromkeys(names.split(), function))
        if group is not None:
            group.update(names.split())
        return function

    return register
