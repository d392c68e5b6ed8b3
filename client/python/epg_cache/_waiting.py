"""Waits for a native call in a thread, a greenlet or an asyncio task, without holding the GIL."""

import asyncio
import importlib
import select
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from ._native import Call

T = TypeVar("T")

# The polling interval for a call that has no descriptor to wait on.
_POLL_INTERVAL_SECONDS = 0.01


def wait(call: Call[T]) -> T:
    """Blocks this thread, or under gevent only this greenlet."""
    wait_until_readable, sleep = _wait_functions()
    may_block = wait_until_readable is _block_until_readable
    while (result := call.poll(may_block)) is None:
        if (descriptor := call.descriptor()) is None:
            sleep(_POLL_INTERVAL_SECONDS)
        else:
            wait_until_readable(descriptor)
    return result[0]


def _wait_functions() -> tuple[Callable[[int], None], Callable[[float], None]]:
    # Detect gevent directly, because the program may not have monkey-patched the standard library.
    gevent = sys.modules.get("gevent")
    if gevent and isinstance(gevent.getcurrent().parent, gevent.hub.Hub):
        return importlib.import_module("gevent.socket").wait_read, gevent.sleep
    return _block_until_readable, time.sleep


def _block_until_readable(descriptor: int) -> None:
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    poller.poll()


async def wait_in_task(call: Call[T]) -> T:
    """Waits without blocking the event loop."""
    while (result := call.poll()) is None:
        if (descriptor := call.descriptor()) is None:
            await asyncio.sleep(_POLL_INTERVAL_SECONDS)
            continue
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(descriptor, readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(descriptor)
    return result[0]


def is_in_event_loop() -> bool:
    """Whether asyncio is running on this thread."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
