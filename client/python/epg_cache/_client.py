"""The client for threads and greenlets."""

import inspect
import json
from collections.abc import Callable, Iterable
from datetime import timedelta
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ._base import BaseClient
from ._codec import PLAIN_DATA, Codec
from ._native import Call, Key
from ._query import Query
from ._types import PutOutcome, Status, Value
from ._waiting import is_in_event_loop, wait

P = ParamSpec("P")
T = TypeVar("T")


class Client(BaseClient):
    """A handle to one daemon. Make one for a program: threads may share it, and it survives a fork."""

    def get(self, key: Key) -> bytes | None:
        """Returns the cached value, or None."""
        hit = self._connection.peek(key)
        return self._finish(self._connection.get(key)) if hit is None else hit

    def get_batch(self, keys: Iterable[Key]) -> list[bytes | None]:
        """Returns one answer for each key, in order."""
        return self._finish(self._connection.get_batch(list(keys)))

    def put(self, key: Key, value: Value) -> PutOutcome:
        """Stores a value, which may have been read before a change: prefer `get_or_load`."""
        return PutOutcome(self._finish(self._connection.put(key, value)))

    def get_or_load(self, key: Key, loader: Callable[[], Value]) -> bytes:
        """Returns the cached value, or runs `loader` and caches what it returns.

        Of all the callers that miss a key at once, one loads it. A value that was invalidated while
        it loaded is returned but not cached. With the daemon away the loader answers alone.
        """
        hit = self._connection.peek(key)
        return self.get_or_load_batch([key], lambda _: loader())[0] if hit is None else hit

    def get_or_load_batch(self, keys: Iterable[Key], loader: Callable[[int], Value]) -> list[bytes]:
        """As `get_or_load`, with one round trip for the misses. `loader` gets a key's index."""
        # A task that is loading one of the keys cannot go on while this thread waits for it.
        load = self._connection.load(list(keys), waits_for_others=not is_in_event_loop())
        try:
            while isinstance(step := wait(load), int):
                load.supply(loader(step))
            return step
        finally:
            self._end(load)

    def cached(
        self,
        page_id: int,
        func_id: int,
        *,
        tables: Iterable[str] = (),
        tags: Iterable[str] = (),
        ttl: float | timedelta | None = None,
        ignore_database: bool = False,
        ignore: Iterable[str] = (),
        codec: Codec = PLAIN_DATA,
    ) -> Callable[[Callable[P, T]], Callable[P, T]]:
        """Caches a function's results by its arguments, but for those named in `ignore`.

        Raises ValueError if another function has these ids.
        """
        query = Query(page_id, func_id, tables, tags, ttl, ignore_database, ignore, codec)

        def decorate(function: Callable[P, T]) -> Callable[P, T]:
            if inspect.iscoroutinefunction(function):
                raise TypeError("an async function needs AsyncClient.cached")
            key = query.keys_of(function)
            self._registry.claim((page_id, func_id), function)

            @wraps(function)
            def cached(*args: P.args, **kwargs: P.kwargs) -> T:
                def load() -> Value:
                    return query.entry(function(*args, **kwargs))

                result: T = codec.loads(self.get_or_load(key(args, kwargs), load))
                return result

            return cached

        return decorate

    def with_new_ticket(self) -> "Client":
        """Returns a handle whose puts are refused if a change comes after this moment.

        Take it before a transaction's snapshot begins.
        """
        return self._with_ticket(self._finish(self._connection.new_ticket()))

    def invalidate(
        self,
        *,
        keys: Iterable[Key] = (),
        pages: Iterable[int] = (),
        functions: Iterable[tuple[int, int]] = (),
        tables: Iterable[str] = (),
        tags: Iterable[str] = (),
        all_tables: bool = False,
    ) -> None:
        """Drops every entry that any argument covers. Once this returns, no reader gets one."""
        ids = list(keys), list(pages), list(functions)
        self._finish(self._connection.invalidate(*ids, tables, tags, all_tables))

    def invalidate_all(self) -> None:
        """Drops every entry."""
        self._finish(self._connection.invalidate_all())

    def sync(self) -> None:
        """Returns once every change committed before the call has reached the cache."""
        self._finish(self._connection.sync())

    def stats(self) -> dict[str, Any]:
        """Returns what `epg-cache stats --json` prints."""
        return dict(json.loads(self._finish(self._connection.stats())))

    def members(self) -> list[dict[str, Any]]:
        """Returns the daemon's fleet. A daemon that is in none refuses."""
        return list(json.loads(self._finish(self._connection.members())))

    def status(self) -> Status:
        """Tells how the client reads at the moment, and why."""
        return Status(*self._finish(self._connection.status()))

    def _finish(self, call: Call[T]) -> T:
        try:
            return wait(call)
        finally:
            self._end(call)
