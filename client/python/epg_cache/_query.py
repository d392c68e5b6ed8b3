"""How the `cached` decorator turns arguments into a key, and a result into an entry."""

import enum
import inspect
from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, TypeAlias, TypedDict, TypeVar
from uuid import UUID

from ._codec import Codec
from ._native import Entry, Key, Rows

T = TypeVar("T")

PerCall: TypeAlias = T | Callable[..., T]
"""An option of an entry, or a callable that computes it from the arguments of a call."""

_ENCODED_BY_REPR = {type(None), bool, int, float, str, bytes, Decimal, date, timedelta, UUID}


class QueryOptions(TypedDict, total=False):
    """The keywords that the overloads of `cached` have in common."""

    tables: Iterable[str]
    rows: PerCall[Rows | Iterable[Rows]]
    tags: PerCall[Iterable[str]]
    ttl: PerCall[float | timedelta | None]
    expire_at: PerCall[float | datetime | None]
    grace: PerCall[float | timedelta | None]
    ignore_database: bool
    ignore: Iterable[str]
    codec: Codec


class Query:
    """The settings of one cached function."""

    def __init__(
        self,
        page_id: int,
        func_id: int,
        tables: Iterable[str],
        rows: PerCall[Rows | Iterable[Rows]],
        tags: PerCall[Iterable[str]],
        ttl: PerCall[float | timedelta | None],
        expire_at: PerCall[float | datetime | None],
        grace: PerCall[float | timedelta | None],
        ignore_database: bool,
        ignore: Iterable[str],
        codec: Codec,
    ) -> None:
        self._ids = (page_id, func_id)
        self._ignored = _names(ignore)
        self._codec = codec
        self._fixed_options: dict[str, Any] = {
            "tables": _names(tables),
            "ignore_database": ignore_database,
        }
        self._computed_options: dict[str, Callable[..., object]] = {}
        options = {"rows": rows, "tags": tags, "ttl": ttl, "expire_at": expire_at, "grace": grace}
        for name, option in options.items():
            # An enum of tags is callable too, but it stands for its members.
            if callable(option) and not isinstance(option, Iterable):
                self._computed_options[name] = option
            else:
                self._fixed_options[name] = _snapshot(name, option)

    def entry(self, result: object, options: dict[str, Any]) -> Entry:
        return Entry(self._codec.dumps(result), **options)

    def options_builder_for(
        self, function: Callable[..., object]
    ) -> Callable[[tuple[object, ...], dict[str, object]], dict[str, Any]]:
        """Returns a function that gives the options of the entry for a call of `function`.

        Use it before that call, which may change its own arguments.
        """
        signature = inspect.signature(function, follow_wrapped=False)

        def options(args: tuple[object, ...], kwargs: dict[str, object]) -> dict[str, Any]:
            if not self._computed_options:
                return self._fixed_options
            # A callable's own defaults could differ from the function's, and select other rows.
            bound = signature.bind(*args, **kwargs)
            bound.apply_defaults()
            computed = {
                name: _snapshot(name, compute(*bound.args, **bound.kwargs))
                for name, compute in self._computed_options.items()
            }
            # With no rows, their table would go unnamed, though the query may have read it. So name
            # no table at all, and let any change to the database drop the entry.
            if computed.get("rows") == ():
                computed["tables"] = ()
            return self._fixed_options | computed

        return options

    def key_builder_for(
        self, function: Callable[..., object]
    ) -> Callable[[tuple[object, ...], dict[str, object]], Key]:
        """Returns a function that builds the key for a call of `function`.

        The key is the same whether an argument is passed by position, by keyword or by default.
        """
        # Use the wrapper's own signature. An inner decorator may add arguments, and the wrapped
        # function's names would then be matched to the wrong positions.
        signature = inspect.signature(function, follow_wrapped=False)
        for name in self._ignored:
            if name not in signature.parameters:
                raise TypeError(f"ignore names {name!r}, which is no parameter of the function")

        def key(args: tuple[object, ...], kwargs: dict[str, object]) -> Key:
            bound = signature.bind(*args, **dict(sorted(kwargs.items())))
            bound.apply_defaults()
            kept = (
                (name, arg) for name, arg in bound.arguments.items() if name not in self._ignored
            )
            return Key(*self._ids, ",".join(f"{name}={_encode(name, arg)}" for name, arg in kept))

        return key


def _names(names: Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _snapshot(name: str, option: object) -> object:
    """Copies a list of rows or tags, which may be an iterator or may change later."""
    if name not in ("rows", "tags") or isinstance(option, (str, Rows)):
        return option
    # A callable that lacks a `return` gives None, which must not pass for an empty list.
    if not isinstance(option, Iterable):
        one = "a Rows" if name == "rows" else "a str"
        raise TypeError(f"{name} must be {one} or an iterable of them, not {type(option).__name__}")
    return tuple(option)


def _encode(name: str, value: Any) -> str:
    """Encodes an argument alike in every process, and differently for 1, 1.0, True and "1"."""
    kind = type(value)
    if kind in _ENCODED_BY_REPR:
        return ascii(value)
    if kind in (datetime, time):
        return f"{kind.__name__}({value.isoformat()},{str(value.tzinfo)!a})"
    if isinstance(value, enum.Enum):
        return f"{kind.__module__}.{kind.__qualname__}({_encode(name, value.value)})"
    if isinstance(value, str):
        return ascii(str.__str__(value))
    if kind is dict:
        return f"dict({_encode(name, list(value.items()))})"
    if kind in (list, tuple, set, frozenset):
        items = [_encode(name, item) for item in value]
        return f"{kind.__name__}({','.join(items if kind in (list, tuple) else sorted(items))})"
    raise TypeError(
        f"the argument {name!r} holds a {kind.__qualname__}, which cannot be part of a key;"
        f" pass plain data, or ignore=[{name!r}] if the result does not depend on it"
    )
