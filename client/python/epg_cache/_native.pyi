from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from types import GenericAlias
from typing import Generic, Literal, TypeAlias, TypeVar, final
from uuid import UUID

from ._types import Value

_T = TypeVar("_T")
_Param: TypeAlias = str | bytes | int
_RowValue: TypeAlias = str | int | UUID | Decimal
_Time: TypeAlias = datetime | float | None

__all__ = ["DEFAULT_ADDRESS", "Call", "Connection", "Entry", "Key", "Rows", "Ticket"]

DEFAULT_ADDRESS: str

@final
class Key:
    def __new__(
        cls,
        page_id: int,
        func_id: int,
        params: bytes | bytearray | str | Mapping[str, _Param | Sequence[_Param]] | None = None,
    ) -> Key: ...
    @property
    def page_id(self) -> int: ...
    @property
    def func_id(self) -> int: ...
    @property
    def params(self) -> bytes: ...

@final
class Rows:
    def __new__(
        cls,
        table: str,
        matching: Mapping[str, _RowValue | Iterable[_RowValue]] | None = None,
        /,
        *,
        during: tuple[_Time, _Time] | None = None,
        **column: _RowValue | Iterable[_RowValue],
    ) -> Rows: ...

@final
class Entry:
    def __new__(
        cls,
        value: bytes | bytearray | str,
        *,
        tables: Iterable[str] | None = None,
        rows: Rows | Iterable[Rows] | None = None,
        tags: Iterable[str] | None = None,
        ttl: float | timedelta | None = None,
        expire_at: float | datetime | None = None,
        grace: float | timedelta | None = None,
        ignore_database: bool = False,
    ) -> Entry: ...

@final
class Call(Generic[_T]):
    @classmethod
    def __class_getitem__(cls, key: object) -> GenericAlias: ...
    def poll(self, may_block: bool = False) -> tuple[_T] | None:
        """Returns the result in a tuple, or None: then poll again once `descriptor` is readable.

        With `may_block`, this thread waits for a few milliseconds to read a response itself.
        """
    def descriptor(self) -> int | None:
        """Returns the descriptor to wait on, or None if there is none: then sleep and poll."""
    def supply(self, value: Value) -> None: ...
    def fail(self, reason: str) -> None: ...
    def close(self) -> None: ...

@final
class Ticket: ...

@final
class Connection:
    def __new__(cls, address: str, options: str) -> Connection: ...
    def peek(self, key: Key) -> bytes | None:
        """Reads a small value from shared memory. None is not a miss: make the full call next."""
    def take_warning(self) -> str | None: ...
    def status(self) -> Call[tuple[Literal["direct", "remote", "unavailable"], str]]: ...
    def new_ticket(self) -> Call[Ticket]: ...
    def with_ticket(self, ticket: Ticket) -> Connection: ...
    def get(self, key: Key) -> Call[bytes | None]: ...
    def get_batch(self, keys: list[Key]) -> Call[list[bytes | None]]: ...
    def load(
        self,
        keys: list[Key],
        waits_for_others: bool,
        is_in_loader: bool = False,
        accept_previous: bool = False,
    ) -> Call[int | list[tuple[bytes, bool]] | None]:
        """The call yields the index of each key to load, which `supply` or `fail` must answer.

        Then it yields each value and whether it is the previous one, or None if it has failed.
        """
    def put(self, key: Key, value: Value) -> Call[str]: ...
    def invalidate(
        self,
        keys: list[Key],
        pages: list[int],
        functions: list[tuple[int, int]],
        tables: Iterable[str],
        rows: Rows | Iterable[Rows],
        tags: Iterable[str],
        all_tables: bool,
    ) -> Call[None]: ...
    def invalidate_all(self) -> Call[None]: ...
    def sync(self) -> Call[None]: ...
    def stats(self) -> Call[str]: ...
    def members(self) -> Call[str]: ...
