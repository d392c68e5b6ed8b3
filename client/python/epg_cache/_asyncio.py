"""The client for asyncio."""

import json
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from datetime import datetime, timedelta
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ._base import BaseClient
from ._codec import PLAIN_DATA, Codec
from ._native import Call, Key, Rows
from ._query import PerCall, Query
from ._types import PutOutcome, Status, Value
from ._waiting import wait_in_task

P = ParamSpec("P")
T = TypeVar("T")


class AsyncClient(BaseClient):
    """The asyncio form of `Client`. It never blocks the event loop, and is not tied to one loop."""

    async def get(self, key: Key) -> bytes | None:
        """See `Client.get`."""
        hit = self._connection.peek(key)
        return await self._finish(self._connection.get(key)) if hit is None else hit

    async def get_batch(self, keys: Iterable[Key]) -> list[bytes | None]:
        """See `Client.get_batch`."""
        return await self._finish(self._connection.get_batch(list(keys)))

    async def put(self, key: Key, value: Value) -> PutOutcome:
        """See `Client.put`."""
        return PutOutcome(await self._finish(self._connection.put(key, value)))

    async def get_or_load(self, key: Key, loader: Callable[[], Awaitable[Value]]) -> bytes:
        """See `Client.get_or_load`. If the task is cancelled, another caller takes over."""
        hit = self._connection.peek(key)
        return (await self.get_or_load_batch([key], lambda _: loader()))[0] if hit is None else hit

    async def get_or_load_batch(
        self, keys: Iterable[Key], loader: Callable[[int], Awaitable[Value]]
    ) -> list[bytes]:
        """See `Client.get_or_load_batch`.

        The loaders run one after another, so they may share a database connection.
        """
        load = self._connection.load(list(keys), waits_for_others=True)
        try:
            while isinstance(step := await wait_in_task(load), int):
                load.supply(await loader(step))
            return step
        finally:
            self._close_call(load)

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
        ignore_database: bool = False,
        ignore: Iterable[str] = (),
        codec: Codec = PLAIN_DATA,
    ) -> Callable[[Callable[P, Awaitable[T]]], Callable[P, Coroutine[Any, Any, T]]]:
        """See `Client.cached`."""
        query = Query(
            page_id, func_id, tables, rows, tags, ttl, expire_at, ignore_database, ignore, codec
        )

        def decorate(function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
            key = query.key_builder_for(function)
            options_for = query.options_builder_for(function)
            self._registry.register((page_id, func_id), function)

            @wraps(function)
            async def cached(*args: P.args, **kwargs: P.kwargs) -> T:
                async def load() -> Value:
                    options = options_for(args, kwargs)
                    return query.entry(await function(*args, **kwargs), options)

                result: T = codec.loads(await self.get_or_load(key(args, kwargs), load))
                return result

            return cached

        return decorate

    async def with_new_ticket(self) -> "AsyncClient":
        """See `Client.with_new_ticket`."""
        return self._with_ticket(await self._finish(self._connection.new_ticket()))

    async def invalidate(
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
        """See `Client.invalidate`."""
        ids = list(keys), list(pages), list(functions)
        await self._finish(self._connection.invalidate(*ids, tables, rows, tags, all_tables))

    async def invalidate_all(self) -> None:
        """See `Client.invalidate_all`."""
        await self._finish(self._connection.invalidate_all())

    async def sync(self) -> None:
        """See `Client.sync`."""
        await self._finish(self._connection.sync())

    async def stats(self) -> dict[str, Any]:
        """See `Client.stats`."""
        return dict(json.loads(await self._finish(self._connection.stats())))

    async def members(self) -> list[dict[str, Any]]:
        """See `Client.members`."""
        return list(json.loads(await self._finish(self._connection.members())))

    async def status(self) -> Status:
        """See `Client.status`."""
        return Status(*await self._finish(self._connection.status()))

    async def _finish(self, call: Call[T]) -> T:
        try:
            return await wait_in_task(call)
        finally:
            self._close_call(call)
