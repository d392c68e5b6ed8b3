"""What calls return and raise."""

import enum
from typing import Literal, NamedTuple, TypeAlias

from ._native import Entry

Value: TypeAlias = bytes | bytearray | str | Entry
"""What can be put. A `str` is stored as UTF-8, and comes back as `bytes`."""


class Error(Exception):
    """A call to the cache failed. A miss is no error."""


class InvalidError(Error, ValueError):
    """The request breaks a limit or makes no sense. Nothing was changed."""


class UnavailableError(Error):
    """The daemon could not be reached, or did not answer in time. It may have got the request."""


class RefusedError(Error):
    """The daemon could not do what was asked."""


class PutOutcome(enum.Enum):
    """What became of a put. None of these is a reason to try again with the same value."""

    STORED = "stored"
    OVERTAKEN = "overtaken"
    """Invalidated since the ticket was issued, so the value may be out of date."""
    SUSPENDED = "suspended"
    """The cache cannot hear of changes just now."""
    DECLINED = "declined"
    """Already expired, or not admitted. Any older value is gone too."""


class Status(NamedTuple):
    """How a client reads at the moment, and why if not directly."""

    reads: Literal["direct", "remote", "unavailable"]
    reason: str
