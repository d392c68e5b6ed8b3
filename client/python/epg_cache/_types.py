"""The types that calls return, and the exceptions that they raise."""

import enum
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar

from ._native import Entry

T_co = TypeVar("T_co", covariant=True)

Value: TypeAlias = bytes | bytearray | str | Entry
"""A value that can be put. A `str` is stored as UTF-8, and comes back as `bytes`."""


class Error(Exception):
    """A call to the cache failed. A miss is not an error."""


class InvalidError(Error, ValueError):
    """The request exceeds a limit or is malformed. Nothing was changed."""


class UnavailableError(Error):
    """The daemon could not be reached, or timed out. The request may still have taken effect."""


class RefusedError(Error):
    """The daemon was reached, but rejected the request or could not carry it out."""


class PutOutcome(enum.Enum):
    """The result of a put. No outcome is a reason to retry with the same value."""

    STORED = "stored"
    OVERTAKEN = "overtaken"
    """Not stored: the entry was invalidated after the ticket was issued, so it may be stale."""
    SUSPENDED = "suspended"
    """Not stored: the daemon cannot currently detect changes that would invalidate the entry."""
    DECLINED = "declined"
    """Not stored: already expired, or refused by the eviction policy. Any older value is gone."""


@dataclass(frozen=True)
class Loaded(Generic[T_co]):
    """The result of a call with `accept_previous`."""

    value: T_co
    is_previous: bool
    """Whether the value is from before a database change or its expiry."""


class Status(NamedTuple):
    """How a client currently reads. If that is not from shared memory, `reason` says why."""

    reads: Literal["direct", "remote", "unavailable"]
    reason: str
