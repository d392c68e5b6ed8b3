"""The base class of `Client` and `AsyncClient`."""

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
        max_load: float | None = None,
        direct: bool = True,
        token: str | None = None,
        token_file: str | PathLike[str] | None = None,
        ca_file: str | PathLike[str] | None = None,
        cert_file: str | PathLike[str] | None = None,
        key_file: str | PathLike[str] | None = None,
    ) -> None:
        """Starts connecting to `HOST:PORT` or `unix:PATH`. Times are in seconds.

        This succeeds without a daemon. While there is none, reads miss and loaders supply the
        values.
        """
        timeouts = {"timeout": timeout, "admin_timeout": admin_timeout}
        times = {**timeouts, "lease": lease, "wait": wait, "max_load": max_load}
        tls = {"ca_file": ca_file, "cert_file": cert_file, "key_file": key_file}
        options = {**times, **tls, "direct": direct, "token": token, "token_file": token_file}
        given = {name: value for name, value in options.items() if value is not None}
        self._connection = Connection(address, urlencode(given, quote_via=quote))
        self._registry = Registry(address)

    def _with_ticket(self, ticket: Ticket) -> "Self":
        other = object.__new__(type(self))
        vars(other).update(vars(self), _connection=self._connection.with_ticket(ticket))
        return other

    def _close_call(self, call: Call[T]) -> None:
        """Releases the call's leases if it did not finish, and logs the client's warnings."""
        call.close()
        while warning := self._connection.take_warning():
            _log.warning("%s", warning)
