"""How the decorator turns arguments into a key, and a result into an entry."""

import enum
import inspect
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

from ._codec import Codec
from ._native import Entry, Key

_SPELT_BY_REPR = {type(None), bool, int, float, str, bytes, Decimal, date, timedelta, UUID}


class Query:
    """The settings of one cached function."""

    def __init__(
        self,
        page_id: int,
        func_id: int,
        tables: Iterable[str],
        tags: Iterable[str],
        ttl: float | timedelta | None,
        ignore_database: bool,
        ignore: Iterable[str],
        codec: Codec,
    ) -> None:
        self._ids, self._ignored, self._codec = (page_id, func_id), _names(ignore), codec
        self._ends: dict[str, Any] = {
            "tables": _names(tables),
            "tags": _names(tags),
            "ttl": ttl,
            "ignore_database": ignore_database,
        }

    def entry(self, result: object) -> Entry:
        return Entry(self._codec.dumps(result), **self._ends)

    def keys_of(
        self, function: Callable[..., object]
    ) -> Callable[[tuple[object, ...], dict[str, object]], Key]:
        """A call has one key however its arguments are passed, and defaults count as given."""
        # A decorator in between may add arguments, and the names would then be one place off.
        signature = inspect.signature(function, follow_wrapped=False)
        for name in self._ignored:
            if name not in signature.parameters:
                raise TypeError(f"ignore names {name!r}, which is no parameter of the function")

        def key(args: tuple[object, ...], kwargs: dict[str, object]) -> Key:
            bound = signature.bind(*args, **dict(sorted(kwargs.items())))
            bound.apply_defaults()
            kept = ((name, it) for name, it in bound.arguments.items() if name not in self._ignored)
            return Key(*self._ids, ",".join(f"{name}={_spell(name, it)}" for name, it in kept))

        return key


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _spell(name: str, value: Any) -> str:
    """The same in every process, and different for 1, 1.0, True and "1"."""
    kind = type(value)
    if kind in _SPELT_BY_REPR:
        return ascii(value)
    if kind in (datetime, time):
        return f"{kind.__name__}({value.isoformat()},{str(value.tzinfo)!a})"
    if isinstance(value, enum.Enum):
        return f"{kind.__module__}.{kind.__qualname__}({_spell(name, value.value)})"
    if isinstance(value, str):
        return ascii(str.__str__(value))
    if kind is dict:
        return f"dict({_spell(name, list(value.items()))})"
    if kind in (list, tuple, set, frozenset):
        items = [_spell(name, item) for item in value]
        return f"{kind.__name__}({','.join(items if kind in (list, tuple) else sorted(items))})"
    raise TypeError(
        f"the argument {name!r} holds a {kind.__qualname__}, which cannot be part of a key;"
        f" pass plain data, or ignore=[{name!r}] if the result does not depend on it"
    )
