"""The client of epg-cache. On the daemon's host, a hit is read straight from shared memory.

Use `Client` with threads or gevent, and `AsyncClient` with asyncio.
"""

# | module | job |
# |---|---|
# | _client, _asyncio, _base | The two clients, and the code that they share. |
# | _native | The Rust extension, which holds all the cache logic. |
# | _load | The steps of a load that are the same in both clients. |
# | _waiting | Waits for a native call in a thread, a greenlet or a task. |
# | _query, _codec, _registry | The `cached` decorator: keys, serialisation, duplicate ids. |
# | _types | Result types and exceptions. |

from ._asyncio import AsyncClient
from ._client import Client
from ._codec import Codec
from ._native import Entry, Key, Rows
from ._types import (
    Error,
    InvalidError,
    Loaded,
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
    "Loaded",
    "PutOutcome",
    "RefusedError",
    "Rows",
    "Status",
    "UnavailableError",
    "Value",
]
