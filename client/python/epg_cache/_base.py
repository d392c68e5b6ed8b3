"""What the two clients share."""

import logging
from os import PathLike
from typing import TYPE_CHECKING, TypeVar
from urllib.parse import quote, urlencode

from ._native import DEFAULT_ADDRESS, Call, Connection, Ticket
from ._registry import Registry

if TYPE_CHECKING:
    from typing_extensions import Self

T = TypeVar("T")

_log = logging.getLogger("epg_cache")


class BaseClient:
    """A handle to one daemon."""

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        timeout: float | None = None,
        admin_timeout: float | None = None,
        lease: float | None = None,
        wait: float | None = None,
        direct: bool = True,
        token: str | None = None,
        token_file: str | PathLike[str] | None = None,
        ca_file: str | PathLike[str] | None = None,
        cert_file: str | PathLike[str] | None = None,
        key_file: str | PathLike[str] | None = None,
    ) -> None:
        """Begins to connect to `HOST:PORT` or `unix:PATH`. Times are in seconds.

        This needs no daemon. While there is none, reads miss and loaders answer.
        """
        times = {"timeout": timeout, "admin_timeout": admin_timeout, "lease": lease, "wait": wait}
        tls = {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
        options = {**times, **tls, "direct": direct, "token": token, "token_file": token_file}
        given = {name: value for name, value in options.items() if value is not None}
        self._connection = Connection(address, urlencode(given, quote_via=quote))
        self._registry = Registry(address)

    def _with_ticket(self, ticket: Ticket) -> "Self":
        other = object.__new__(type(self))
        vars(other).update(vars(self), _connection=self._connection.with_ticket(ticket))
        return other

    def _end(self, call: Call[T]) -> None:
        """Releases the leases of a call that did not finish."""
        call.close()
        while warning := self._connection.take_warning():
            _log.warning("%s", warning)
