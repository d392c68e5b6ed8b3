"""The client for threads and greenlets."""

import inspect
import json
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar, overload

from ._base import BaseClient
from ._codec import PLAIN_DATA, Codec
from ._load import Load
from ._native import Call, Key, Rows
from ._query import PerCall, Query, QueryOptions
from ._types import Loaded, PutOutcome, Status, Value
from ._waiting import is_in_event_loop, wait

if TYPE_CHECKING:
    from typing_extensions import Unpack

P = ParamSpec("P")
T = TypeVar("T")


class Client(BaseClient):
    """A handle to one daemon. Create one per program: it is thread-safe and survives a fork."""

    def get(self, key: Key) -> bytes | None:
        """Returns the cached value, or None on a miss."""
        hit = self._connection.peek(key)
        return self._finish(self._connection.get(key)) if hit is None else hit

    def get_batch(self, keys: Iterable[Key]) -> list[bytes | None]:
        """Returns one result for each key, in order, with None for a miss."""
        return self._finish(self._connection.get_batch(list(keys)))

    def put(self, key: Key, value: Value) -> PutOutcome:
        """Stores a value.

        Unless this handle has a ticket, the daemon cannot tell whether the value was read before
        an invalidation, so prefer `get_or_load`.
        """
        return PutOutcome(self._finish(self._connection.put(key, value)))

    @overload
    def get_or_load(
        self, key: Key, loader: Callable[[], Value], *, accept_previous: Literal[False] = False
    ) -> bytes: ...
    @overload
    def get_or_load(
        self, key: Key, loader: Callable[[], Value], *, accept_previous: Literal[True]
    ) -> Loaded[bytes]: ...
    def get_or_load(
        self, key: Key, loader: Callable[[], Value], *, accept_previous: bool = False
    ) -> bytes | Loaded[bytes]:
        """Returns the cached value, or runs `loader` and caches what it returns.

        When several callers miss the same key at once, only one of them loads it. A value that is
        invalidated while it loads is returned but not cached. If the daemon is unavailable, the
        loader's value is returned without being cached.

        With `accept_previous` the result is a `Loaded`. During an entry's `grace`, it holds the
        previous value if another caller is reloading the key, or if `loader` raises an
        `Exception`, which is then logged.
        """
        hit = self._connection.peek(key)
        if hit is None:
            return (self._load([key], lambda _: loader(), accept_previous))[0]
        return Loaded(hit, is_previous=False) if accept_previous else hit

    @overload
    def get_or_load_batch(
        self,
        keys: Iterable[Key],
        loader: Callable[[int], Value],
        *,
        accept_previous: Literal[False] = False,
    ) -> list[bytes]: ...
    @overload
    def get_or_load_batch(
        self, keys: Iterable[Key], loader: Callable[[int], Value], *, accept_previous: Literal[True]
    ) -> list[Loaded[bytes]]: ...
    def get_or_load_batch(
        self, keys: Iterable[Key], loader: Callable[[int], Value], *, accept_previous: bool = False
    ) -> list[bytes] | list[Loaded[bytes]]:
        """Like `get_or_load` for many keys, with one round trip for the misses.

        `loader` receives the index of the key to load.
        """
        return self._load(list(keys), loader, accept_previous)

    @overload
    def cached(
        self,
        page_id: int,
        func_id: int,
        *,
        accept_previous: Literal[False] = False,
        **options: "Unpack[QueryOptions]",
    ) -> Callable[[Callable[P, T]], Callable[P, T]]: ...
    @overload
    def cached(
        self,
        page_id: int,
        func_id: int,
        *,
        accept_previous: Literal[True],
        **options: "Unpack[QueryOptions]",
    ) -> Callable[[Callable[P, T]], Callable[P, Loaded[T]]]: ...
    def cached(
        self,
        page_id: int,
        func_id: int,
        *,
        tables: Iterable[str] = (),
        rows: PerCall[Rows | Iterable[Rows]] = (),
        tags: PerCall[Iterable[str]] = (),
        ttl: PerCall[float | timedelta | None] = None,
        expire_at: PerCall[float | datetime | None] = None,
        grace: PerCall[float | timedelta | None] = None,
        accept_previous: bool = False,
        ignore_database: bool = False,
        ignore: Iterable[str] = (),
        codec: Codec = PLAIN_DATA,
    ) -> Callable[[Callable[P, T]], Callable[P, Any]]:
        """Returns a decorator that caches a function's results, keyed by its arguments.

        Arguments named in `ignore` are left out of the key. The decorator raises ValueError if
        another function already has this page id and function id.

        Each of `rows`, `tags`, `ttl`, `expire_at` and `grace` may be a callable. On a miss, it is
        called before the function, with the same arguments and with the function's defaults filled
        in. If it raises, that counts as a failure of the function, and nothing is cached.

        With `accept_previous` the decorated function returns a `Loaded`: see `get_or_load`.
        """
        lifetime = ttl, expire_at, grace
        query = Query(
            page_id, func_id, tables, rows, tags, *lifetime, ignore_database, ignore, codec
        )

        def decorate(function: Callable[P, T]) -> Callable[P, Any]:
            if inspect.iscoroutinefunction(function):
                raise TypeError("an async function needs AsyncClient.cached")
            key = query.key_builder_for(function)
            options_for = query.options_builder_for(function)
            self._registry.register((page_id, func_id), function)

            @wraps(function)
            def cached(*args: P.args, **kwargs: P.kwargs) -> Any:
                def load() -> Value:
                    options = options_for(args, kwargs)
                    return query.entry(function(*args, **kwargs), options)

                if accept_previous:
                    found = self.get_or_load(key(args, kwargs), load, accept_previous=True)
                    return Loaded(codec.loads(found.value), found.is_previous)
                return codec.loads(self.get_or_load(key(args, kwargs), load))

            return cached

        return decorate

    def with_new_ticket(self) -> "Client":
        """Returns a handle with a new ticket, for use in a transaction.

        A put through that handle is refused if its entry is invalidated after this moment. Call
        this before the transaction's snapshot begins.
        """
        return self._with_ticket(self._finish(self._connection.new_ticket()))

    def invalidate(
        self,
        *,
        keys: Iterable[Key] = (),
        pages: Iterable[int] = (),
        functions: Iterable[tuple[int, int]] = (),
        tables: Iterable[str] = (),
        rows: Rows | Iterable[Rows] = (),
        tags: Iterable[str] = (),
        all_tables: bool = False,
    ) -> None:
        """Drops every entry that any argument selects. Once this returns, no new read gets one."""
        ids = list(keys), list(pages), list(functions)
        self._finish(self._connection.invalidate(*ids, tables, rows, tags, all_tables))

    def invalidate_all(self) -> None:
        """Drops every entry."""
        self._finish(self._connection.invalidate_all())

    def sync(self) -> None:
        """Waits until the cache has applied every database change committed before the call."""
        self._finish(self._connection.sync())

    def stats(self) -> dict[str, Any]:
        """Returns the statistics that `epg-cache stats --json` prints."""
        return dict(json.loads(self._finish(self._connection.stats())))

    def members(self) -> list[dict[str, Any]]:
        """Lists the members of the daemon's fleet. Raises RefusedError if it is not in a fleet."""
        return list(json.loads(self._finish(self._connection.members())))

    def status(self) -> Status:
        """Reports whether reads use shared memory, use a socket or are impossible, and why."""
        return Status(*self._finish(self._connection.status()))

    def _load(
        self, keys: list[Key], loader: Callable[[int], Value], accept_previous: bool
    ) -> list[bytes] | list[Loaded[bytes]]:
        # Inside an event loop, never wait for another caller: it may be a task of this loop, which
        # cannot run while this thread is blocked.
        waits_for_others = not is_in_event_loop()
        load = Load(self._connection, keys, waits_for_others, accept_previous)
        try:
            while isinstance(step := wait(load.call), int):
                with load:
                    load.call.supply(loader(step))
            return load.results(step)
        finally:
            self._close_call(load.call)

    def _finish(self, call: Call[T]) -> T:
        try:
            return wait(call)
        finally:
            self._close_call(call)
