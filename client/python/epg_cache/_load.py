"""The steps of `get_or_load_batch` that are the same with and without asyncio."""

import traceback
from contextvars import ContextVar
from types import TracebackType

from ._native import Connection, Key
from ._types import Loaded

# A context variable, because the tasks or greenlets of one thread take turns during their loads.
_is_in_loader = ContextVar("epg_cache_is_in_loader", default=False)


class Load:
    """A batch in progress. Run each loader in a `with` block on this object.

    If the previous value is accepted, the block keeps the loader's exception, and `results` raises
    it unless a value has stood in.
    """

    def __init__(
        self, connection: Connection, keys: list[Key], waits_for_others: bool, accept_previous: bool
    ) -> None:
        self._accepts_previous = bool(accept_previous)
        self._was_in_loader = _is_in_loader.get()
        self._errors: list[Exception] = []
        self.call = connection.load(
            keys, waits_for_others, self._was_in_loader, self._accepts_previous
        )

    def __enter__(self) -> None:
        _is_in_loader.set(True)

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> bool:
        # An abandoned coroutine is closed in the context of whoever collects it.
        if kind is not GeneratorExit:
            _is_in_loader.set(self._was_in_loader)
        # Cancellation and KeyboardInterrupt are not an `Exception`, so they pass through.
        if not (self._accepts_previous and isinstance(error, Exception)):
            return False
        self._errors = [error]
        self.call.fail("".join(traceback.format_exception_only(error)).strip())
        return True

    def results(self, values: list[tuple[bytes, bool]] | None) -> list[bytes] | list[Loaded[bytes]]:
        """Turns the call's last step into the batch's result."""
        # The exception's traceback refers to this object, so keeping it would make a cycle.
        if values is None:
            raise self._errors.pop()
        self._errors.clear()
        if self._accepts_previous:
            return [Loaded(value, is_previous) for value, is_previous in values]
        return [value for value, _ in values]
