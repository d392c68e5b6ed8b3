"""The previous value and long loads, in both Python clients and their decorators."""

import asyncio
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from epg_cache import AsyncClient, Entry, InvalidError, Key, Loaded
from kit import LONG_TIMEOUTS, SHORT_LEASE, TIMEOUT, Client, wait_for

KEY = Key(1, 2, "a")
OLD, NEW = Loaded(b"old", is_previous=True), Loaded(b"new", is_previous=False)

HOLD_THE_GIL = """
import ctypes, sys
from epg_cache import Client, Key

def load():
    print("loading", flush=True)
    ctypes.PyDLL(None).sleep(4)
    return "the holder's"

Client(sys.argv[1], lease=1.5, timeout=60).get_or_load(Key(1, 2, "a"), load)
"""


def put_expired(cache, key, value="old"):
    cache.put(key, Entry(value, ttl=0.2, grace=timedelta(minutes=10)))
    wait_for(lambda: cache.get(key) is None)


def fail(*_):
    raise ConnectionError("the database is down \udc80")


@pytest.mark.parametrize("old", [b"", b"x" * 3_500_000], ids=["empty", "large"])
def test_one_caller_reloads_and_the_others_get_the_previous_value(cache, old):
    def reload():
        assert cache.get_or_load(KEY, pytest.fail, accept_previous=True) == Loaded(old, True)
        assert (cache.get(KEY), cache.get_batch([KEY])) == (None, [None])
        return "new"

    put_expired(cache, KEY, old)
    assert cache.get_or_load(KEY, reload, accept_previous=True) == NEW
    assert cache.get_or_load(KEY, pytest.fail, accept_previous=True) == NEW
    assert cache.stats()["total"]["previous_values"] == 1


def test_a_failed_load_returns_it_until_an_invalidation(cache, caplog):
    put_expired(cache, KEY)
    assert cache.get_or_load(KEY, fail, accept_previous=True) == OLD
    assert "ConnectionError: the database is down" in caplog.text
    with pytest.raises(ConnectionError):
        cache.get_or_load(KEY, fail)
    with pytest.raises(ConnectionError):
        cache.get_or_load(KEY, lambda: fail(cache.invalidate(keys=[KEY])), accept_previous=True)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit])
def test_an_interruption_is_no_failure_of_the_loader(cache, kind):
    def interrupted():
        raise kind

    put_expired(cache, KEY)
    with pytest.raises(kind):
        cache.get_or_load(KEY, interrupted, accept_previous=True)
    assert cache.get_or_load(KEY, lambda: "new", accept_previous=True) == NEW


def test_a_batch_stops_at_the_first_failure_that_has_no_previous_value(cache):
    keys, asked = [Key(1, 2, name) for name in "abc"], []

    def fail_with_index(index):
        asked.append(index)
        raise LookupError(index)

    put_expired(cache, keys[0])
    with pytest.raises(LookupError, match="1"):
        cache.get_or_load_batch(keys, fail_with_index, accept_previous=True)
    assert asked == [0, 1]
    found = cache.get_or_load_batch(keys, lambda i: "new" if i else fail(), accept_previous=True)
    assert found == [OLD, NEW, NEW]


def test_the_decorator_returns_it(cache):
    results = [["old"]]

    @cache.cached(1, 2, ttl=0.2, grace=lambda channel: 600, accept_previous=True)
    def titles(channel):
        return results.pop()

    assert titles("bbc1") == Loaded(["old"], is_previous=False)
    wait_for(lambda: titles("bbc1") == Loaded(["old"], is_previous=True))
    with pytest.raises(IndexError):
        titles("bbc2")


def test_asyncio_returns_it_but_not_to_a_cancelled_task(daemon, cache):
    client, results = AsyncClient(daemon.tcp, **LONG_TIMEOUTS), ["old"]

    @client.cached(1, 3, ttl=0.2, grace=600, accept_previous=True)
    async def title():
        return results.pop()

    async def main():
        started = asyncio.Event()

        async def hang():
            started.set()
            await asyncio.sleep(TIMEOUT)

        holder = asyncio.create_task(client.get_or_load(KEY, hang, accept_previous=True))
        await started.wait()
        assert await client.get_or_load_batch([KEY], pytest.fail, accept_previous=True) == [OLD]
        holder.cancel()
        with pytest.raises(asyncio.CancelledError):
            await holder
        assert await client.get_or_load(KEY, fail, accept_previous=True) == OLD
        while not (found := await title()).is_previous:
            await asyncio.sleep(0.01)
        assert found.value == "old"

    put_expired(cache, KEY)
    asyncio.run(asyncio.wait_for(main(), TIMEOUT / 2))


@pytest.mark.parametrize("grace", [86_401, float("inf"), float("nan")])
def test_a_grace_out_of_range_is_invalid(cache, grace):
    with pytest.raises(InvalidError, match="grace"):
        cache.put(KEY, Entry("rows", grace=grace))


def test_a_loader_that_holds_the_gil_keeps_its_lease(daemon, spawn):
    spawn(sys.executable, "-c", HOLD_THE_GIL, daemon.tcp).wait_for_line("loading")
    assert Client(daemon.tcp, **SHORT_LEASE).get_or_load(KEY, pytest.fail) == b"the holder's"


def test_tasks_of_one_loop_wait_for_a_long_load(daemon):
    client, loads = AsyncClient(daemon.tcp, **LONG_TIMEOUTS | SHORT_LEASE), []

    async def main():
        started = asyncio.Event()

        async def load():
            loads.append(started.set())
            return await asyncio.sleep(4, "rows")

        holder = asyncio.create_task(client.get_or_load(KEY, load))
        await started.wait()
        return [await client.get_or_load(KEY, load), await holder]

    assert (asyncio.run(main()), len(loads)) == ([b"rows", b"rows"], 1)


def test_max_load_ends_the_renewals(daemon, cache):
    with ThreadPoolExecutor() as pool:

        def wait_for_the_next_caller():
            return pool.submit(cache.get_or_load, KEY, lambda: "its own").result(TIMEOUT / 2)

        holder = Client(daemon.tcp, **SHORT_LEASE, max_load=2)
        assert holder.get_or_load(KEY, wait_for_the_next_caller) == b"its own"


def test_a_loader_that_waits_for_its_own_key_does_not_wait_for_the_longest_load(daemon):
    cache = Client(daemon.tcp, **SHORT_LEASE, max_load=TIMEOUT)
    with ThreadPoolExecutor() as pool:
        nested = pool.submit(cache.get_or_load, KEY, lambda: cache.get_or_load(KEY, lambda: "rows"))
        assert nested.result(TIMEOUT / 2) == b"rows"
