"""The client of epg-cache. On the daemon's host, a hit is read straight from shared memory."""

from ._asyncio import AsyncClient
from ._client import Client
from ._codec import Codec
from ._native import Entry, Key
from ._types import (
    Error,
    InvalidError,
    PutOutcome,
    RefusedError,
    Status,
    UnavailableError,
    Value,
)

__all__ = [
    "AsyncClient",
    "Client",
    "Codec",
    "Entry",
    "Error",
    "InvalidError",
    "Key",
    "PutOutcome",
    "RefusedError",
    "Status",
    "UnavailableError",
    "Value",
]
