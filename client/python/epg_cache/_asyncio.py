"""The client for asyncio."""

import json
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from datetime import datetime, timedelta
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar, overload

from ._base import BaseClient
from ._codec import PLAIN_DATA, Codec
from ._load import Load
from ._native import Call, Key, Rows
from ._query import PerCall, Query, QueryOptions
from ._types import Loaded, PutOutcome, Status, Value
from ._waiting import wait_in_task

if TYPE_CHECKING:
    from typing_extensions import Unpack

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

    @overload
    async def get_or_load(
        self,
        key: Key,
        loader: Callable[[], Awaitable[Value]],
        *,
        accept_previous: Literal[False] = False,
    ) -> bytes: ...
    @overload
    async def get_or_load(
        self, key: Key, loader: Callable[[], Awaitable[Value]], *, accept_previous: Literal[True]
    ) -> Loaded[bytes]: ...
    async def get_or_load(
        self, key: Key, loader: Callable[[], Awaitable[Value]], *, accept_previous: bool = False
    ) -> bytes | Loaded[bytes]:
        """See `Client.get_or_load`. If the task is cancelled, another caller takes over."""
        hit = self._connection.peek(key)
        if hit is None:
            return (await self._load([key], lambda _: loader(), accept_previous))[0]
        return Loaded(hit, is_previous=False) if accept_previous else hit

    @overload
    async def get_or_load_batch(
        self,
        keys: Iterable[Key],
        loader: Callable[[int], Awaitable[Value]],
        *,
        accept_previous: Literal[False] = False,
    ) -> list[bytes]: ...
    @overload
    async def get_or_load_batch(
        self,
        keys: Iterable[Key],
        loader: Callable[[int], Awaitable[Value]],
        *,
        accept_previous: Literal[True],
    ) -> list[Loaded[bytes]]: ...
    async def get_or_load_batch(
        self,
        keys: Iterable[Key],
        loader: Callable[[int], Awaitable[Value]],
        *,
        accept_previous: bool = False,
    ) -> list[bytes] | list[Loaded[bytes]]:
        """See `Client.get_or_load_batch`.

        The loaders run one after another, so they may share a database connection.
        """
        return await self._load(list(keys), loader, accept_previous)

    @overload
    def cached(
        self,
        page_id: int,
        func_id: int,
        *,
        accept_previous: Literal[False] = False,
        **options: "Unpack[QueryOptions]",
    ) -> Callable[[Callable[P, Awaitable[T]]], Callable[P, Coroutine[Any, Any, T]]]: ...
    @overload
    def cached(
        self,
        page_id: int,
        func_id: int,
        *,
        accept_previous: Literal[True],
        **options: "Unpack[QueryOptions]",
    ) -> Callable[[Callable[P, Awaitable[T]]], Callable[P, Coroutine[Any, Any, Loaded[T]]]]: ...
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
    ) -> Callable[[Callable[P, Awaitable[T]]], Callable[P, Coroutine[Any, Any, Any]]]:
        """See `Client.cached`."""
        lifetime = ttl, expire_at, grace
        query = Query(
            page_id, func_id, tables, rows, tags, *lifetime, ignore_database, ignore, codec
        )

        def decorate(function: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, Any]]:
            key = query.key_builder_for(function)
            options_for = query.options_builder_for(function)
            self._registry.register((page_id, func_id), function)

            @wraps(function)
            async def cached(*args: P.args, **kwargs: P.kwargs) -> Any:
                async def load() -> Value:
                    options = options_for(args, kwargs)
                    return query.entry(await function(*args, **kwargs), options)

                if accept_previous:
                    found = await self.get_or_load(key(args, kwargs), load, accept_previous=True)
                    return Loaded(codec.loads(found.value), found.is_previous)
                return codec.loads(await self.get_or_load(key(args, kwargs), load))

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

    async def _load(
        self, keys: list[Key], loader: Callable[[int], Awaitable[Value]], accept_previous: bool
    ) -> list[bytes] | list[Loaded[bytes]]:
        load = Load(self._connection, keys, waits_for_others=True, accept_previous=accept_previous)
        try:
            while isinstance(step := await wait_in_task(load.call), int):
                with load:
                    load.call.supply(await loader(step))
            return load.results(step)
        finally:
            self._close_call(load.call)

    async def _finish(self, call: Call[T]) -> T:
        try:
            return await wait_in_task(call)
        finally:
            self._close_call(call)
