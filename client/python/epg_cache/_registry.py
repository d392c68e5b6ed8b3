"""Which function has which ids. Two functions with the same ids would get each other's results."""

import gc
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import CodeType
from typing import Any
from weakref import WeakSet

_CONSTANTS = (str, bytes, int, float)


@dataclass(frozen=True)
class _Identity:
    file: str
    line: int
    module: str
    #: A reload gives the module a new one.
    module_spec: object
    name: str
    #: Lambdas have no names to tell them apart.
    lambda_code: CodeType | None
    #: What a factory or `partial` has bound. Connections and the like do not count.
    constants: tuple[object, ...]

    def is_same(self, other: "_Identity") -> bool:
        """A script may be imported under a second name, and each cell of a notebook is a file."""
        return (
            (self.file == other.file or self.module == other.module)
            and (self.name, self.lambda_code) == (other.name, other.lambda_code)
            and self.constants == other.constants
        )

    def is_current(self) -> bool:
        return _spec_of(self.module) is self.module_spec

    def __str__(self) -> str:
        bound = f" with {self.constants!r}" if self.constants else ""
        return f"{self.name}{bound} ({self.file}:{self.line})"


def _spec_of(module: str) -> object:
    return getattr(sys.modules.get(module), "__spec__", None)


def _identify(function: Any) -> _Identity:
    bound: list[object] = []
    while isinstance(function, partial) or hasattr(function, "__wrapped__"):
        if isinstance(function, partial):
            bound += [*function.args, *function.keywords.values()]
            function = function.func
        else:
            function = function.__wrapped__
    for cell in getattr(function, "__closure__", None) or ():
        # A name that has not been assigned yet has an empty cell.
        with suppress(ValueError):
            bound.append(cell.cell_contents)
    named = function if hasattr(function, "__qualname__") else type(function)
    code, module = getattr(function, "__code__", None), str(getattr(named, "__module__", ""))
    return _Identity(
        file=code.co_filename if code else module,
        name=named.__qualname__,
        lambda_code=code if code and code.co_name == "<lambda>" else None,
        constants=tuple(value for value in bound if isinstance(value, _CONSTANTS)),
        line=code.co_firstlineno if code else 0,
        module=module,
        module_spec=_spec_of(module),
    )


class Registry:
    """The functions that one client has decorated. Their ids are taken for as long as it lives."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._functions: dict[tuple[int, int], _Identity] = {}
        _registries.add(self)

    def claim(self, ids: tuple[int, int], function: Callable[..., object]) -> None:
        """Raises ValueError if another function has these ids at the same daemon."""
        identity = _identify(function)
        if self._rival(ids, identity):
            # Its client may be garbage that has not been collected yet.
            gc.collect()
        if rival := self._rival(ids, identity):
            raise ValueError(
                f"page_id={ids[0]}, func_id={ids[1]} already belong to {rival}, so {identity}"
                " would get its results; give each function ids of its own, and pass what"
                " varies as an argument"
            )
        self._functions[ids] = identity

    def _rival(self, ids: tuple[int, int], identity: _Identity) -> _Identity | None:
        peers = [peer for peer in _registries.copy() if peer._address == self._address]
        for other in filter(None, (peer._functions.get(ids) for peer in peers)):
            if other.is_current() and not other.is_same(identity):
                return other
        return None


_registries: WeakSet[Registry] = WeakSet()
