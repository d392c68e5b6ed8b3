"""Detects two cached functions with the same ids, which would get each other's results.

Decorating the same function again, for example after its module is reloaded, is allowed.
"""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from functools import partial
from types import CodeType, FunctionType
from typing import Any
from weakref import ref


@dataclass(frozen=True)
class _Definition:
    name: str
    code: CodeType | None
    module: str
    #: These identify one execution of the module. A reload gives the module a new spec, and a
    #: script that is run again has new globals.
    spec: object
    namespace: object
    #: The constant values bound by a closure, an instance or `partial`. Objects such as database
    #: connections are left out.
    constants: dict[str, object]

    @property
    def file(self) -> str:
        return self.code.co_filename if self.code else self.module

    def is_current(self) -> bool:
        return _spec_of(self.module) is self.spec

    def is_same(self, other: "_Definition") -> bool:
        """Whether both are the same function, perhaps defined twice.

        A script may be imported under a second module name, and each cell of a notebook has its
        own file name, so neither the module nor the file alone decides this.
        """
        if (self.name, self.constants) != (other.name, other.constants):
            return False
        if self.file != other.file:
            return self.module == other.module
        is_interactive = self.file.startswith("<") and not self.name.endswith("<lambda>")
        return self.code == other.code or self.namespace is not other.namespace or is_interactive

    def __str__(self) -> str:
        # Show only the names, because the values may be secrets.
        bound = f" with its {', '.join(self.constants)}" if self.constants else ""
        line = f":{self.code.co_firstlineno}" if self.code else ""
        return f"{self.name}{bound} ({self.file}{line})"


def _spec_of(module: str) -> object:
    return getattr(sys.modules.get(module), "__spec__", None)


def _constant(value: object) -> object:
    """Returns a comparable form of the value, or None if the value is not a constant."""
    if isinstance(value, tuple):
        return [_constant(item) for item in value]
    if isinstance(value, (FunctionType, type)):
        return value.__qualname__
    return value if isinstance(value, (str, bytes, int, float, Enum)) else None


def _define(function: Any) -> _Definition:
    bound: dict[str, object] = {}
    while isinstance(function, partial) or hasattr(function, "__wrapped__"):
        if isinstance(function, partial):
            bound |= {f"argument {index}": value for index, value in enumerate(function.args, 1)}
            bound |= function.keywords
            function = function.func
        else:
            function = function.__wrapped__
    has_name, code = hasattr(function, "__qualname__"), getattr(function, "__code__", None)
    instance = getattr(function, "__self__", None) if has_name else function
    if not isinstance(instance, type):
        bound |= getattr(instance, "__dict__", {})
    cells = getattr(function, "__closure__", None) or ()
    for name, cell in zip(code.co_freevars if code else (), cells, strict=False):
        # A name that has not been assigned yet has an empty cell.
        with suppress(ValueError):
            bound[name] = cell.cell_contents
    named = function if has_name else type(function)
    constants = {name: _constant(value) for name, value in bound.items()}
    return _Definition(
        name=named.__qualname__,
        code=code,
        module=str(named.__module__),
        spec=_spec_of(named.__module__),
        namespace=getattr(function, "__globals__", None),
        constants={name: value for name, value in constants.items() if value is not None},
    )


class Registry:
    """The functions that one client has decorated. Their ids stay reserved while it lives."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._functions: dict[tuple[int, int], _Definition] = {}
        _registries.add(ref(self, _registries.discard))

    def register(self, ids: tuple[int, int], function: Callable[..., object]) -> None:
        """Records the ids. Raises ValueError if another function has them at the same daemon."""
        definition = _define(function)
        if self._find_conflict(ids, definition):
            # The other function's client may be unreachable, but not yet collected.
            gc.collect()
        if conflict := self._find_conflict(ids, definition):
            raise ValueError(
                f"page_id={ids[0]}, func_id={ids[1]} already belong to {conflict}, so {definition}"
                " would get its results; give each function ids of its own, and pass what"
                " varies as an argument"
            )
        self._functions[ids] = definition

    def _find_conflict(self, ids: tuple[int, int], definition: _Definition) -> _Definition | None:
        peers = filter(None, (peer() for peer in _registries.copy()))
        others = (peer._functions.get(ids) for peer in peers if peer._address == self._address)
        for other in filter(None, others):
            if other.is_current() and not other.is_same(definition):
                return other
        return None


# Unlike a WeakSet, a plain set can be copied while other threads change it.
_registries: set[ref[Registry]] = set()
