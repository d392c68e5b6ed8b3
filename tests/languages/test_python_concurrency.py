"""The Python client with threads, forks, asyncio and gevent.

The tests count loads: if a waiting caller blocked the loader, its wait would time out and it would
load the key a second time.
"""

import asyncio
import inspect
import os
import re
import signal
import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from epg_cache import AsyncClient, Client, Entry, Key, PutOutcome
from kit import LONG_TIMEOUTS, TIMEOUT, http_get, run, wait_for

KEY = Key(1, 2, "a")

APP = """
import os
from epg_cache import Client, Key

cache = Client(os.environ["CACHE"], timeout=60)
cache.put(Key(1, 1), "from the master")

def application(environ, start_response):
    value = cache.get_or_load(Key(1, 2, environ["PATH_INFO"]), lambda: environ["PATH_INFO"])
    start_response("200 OK", [])
    return [b"%s, %s, %s" % (value, cache.get(Key(1, 1)), cache.status().reads.encode())]
"""

GREENLETS = """
import sys
if sys.argv[2] == "patched":
    from gevent import monkey
    monkey.patch_all()
import gevent
from epg_cache import Client, Key

cache, key, loads = Client(sys.argv[1], lease=60, wait=60, timeout=60), Key(1, 2), []

def load():
    loads.append(gevent.getcurrent())
    gevent.sleep(3600 if len(loads) == 1 else 0.1)
    return "rows"

callers = [gevent.spawn(cache.get_or_load, key, load) for _ in range(300)]
while not loads:
    gevent.sleep(0.01)
loads[0].kill()
if sys.argv[2] == "patched":
    assert cache.get_or_load(key, load) == b"rows"
print({caller.get() for caller in callers if caller is not loads[0]}, len(loads))
"""

FORK_IN_WAIT = """
import os, select, sys
from epg_cache import Client, Key, InvalidError

cache, key = Client(sys.argv[1], lease=60, wait=60, timeout=60), Key(1, 2)

def load():
    assert waiting.poll() is None
    return "rows"

waiting = cache._connection.load([key], True)
cache.get_or_load(key, load)
count_readable = lambda seconds: len(select.select([waiting.descriptor()], [], [], seconds)[0])
assert count_readable(60)
if not os.fork():
    try:
        waiting.poll()
    except InvalidError:
        os._exit(0)
assert os.wait()[1] == 0
print(count_readable(0))
"""

FORK_IN_LOADER = """
import os, sys
from epg_cache import Client, Key

cache = Client(sys.argv[1], timeout=60)

def load():
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        return "parent"
    cache.put(Key(1, 3), "child")
    sys.exit()

print(cache.get_or_load(Key(1, 2), load), cache.get_batch([Key(1, 2), Key(1, 3)]))
"""


def test_threads_share_one_load_and_one_takes_over_from_a_loader_that_fails(cache):
    loads, callers = [], []

    def call():
        callers.append(1)
        return cache.get_or_load(KEY, load)

    def load():
        loads.append(1)
        wait_for(lambda: len(callers) == 20)
        cache.sync()
        return "rows" if len(loads) > 1 else 1 / 0

    with ThreadPoolExecutor(20) as pool:
        calls = [pool.submit(call) for _ in range(20)]
        errors = [future.exception(TIMEOUT / 2) for future in calls]
    assert [type(error) for error in errors if error] == [ZeroDivisionError]
    assert ({future.result() for future in calls if not future.exception()}, len(loads)) == (
        {b"rows"},
        2,
    )


def test_ctrl_c_interrupts_a_wait(cache):
    # A shell starts its background jobs with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def interrupt():
        main = threading.main_thread().ident
        wait_for(lambda: sys._current_frames()[main].f_code.co_name == "_block_until_readable")
        os.kill(os.getpid(), signal.SIGINT)

    def load():
        with pytest.raises(KeyboardInterrupt):
            threading.Thread(target=interrupt).start()
            cache.get_or_load(KEY, lambda: pytest.fail("it waited to the end"))
        return "rows"

    assert cache.get_or_load(KEY, load) == b"rows"


@pytest.mark.parametrize("server", ["gunicorn", "gunicorn-gevent", "uwsgi"])
def test_workers_use_the_client_that_their_master_made(daemon, cache, spawn, tmp_path, server):
    (tmp_path / "app.py").write_text(APP)
    path, packages = tmp_path / "http", sysconfig.get_path("platlib")
    gunicorn = [sys.executable, "-m", "gunicorn", "--preload", "-w4", f"-bunix:{path}", "app"]
    uwsgi = f"""uwsgi --plugin python3 --master --die-on-term --processes 4 --http-socket {path}
        --module app --pythonpath {packages}"""
    commands = {
        "gunicorn": gunicorn,
        "gunicorn-gevent": [*gunicorn, "-kgevent"],
        "uwsgi": uwsgi.split(),
    }
    (tmp_path / "gunicorn.conf.py").write_text(
        "def post_worker_init(worker): worker.log.info('started')"
    )
    master = spawn(
        *commands[server], cwd=tmp_path, env=os.environ | {"CACHE": daemon.tcp, "HOME": tmp_path}
    )
    wait_for(lambda: len(re.findall("] started|spawned uWSGI worker", master.log())) == 4)
    pages = [f"/{number % 50}" for number in range(400)]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(lambda page: http_get(path, page), pages))
    assert found == [(200, f"{page}, from the master, direct".encode()) for page in pages]
    assert cache.stats()["total"]["puts"] == 51


def test_a_child_that_exits_inside_a_loader_leaves_its_parents_load_alone(daemon):
    assert (
        run(sys.executable, "-c", FORK_IN_LOADER, daemon.tcp) == "b'parent' [b'parent', b'child']\n"
    )


def test_a_child_cannot_take_the_wake_up_of_its_parents_call(daemon):
    assert run(sys.executable, "-c", FORK_IN_WAIT, daemon.tcp) == "1\n"


@pytest.mark.parametrize("library", ["patched", "unpatched"])
def test_greenlets_share_one_load_and_a_killed_one_gives_it_up(daemon, library):
    assert run(sys.executable, "-c", GREENLETS, daemon.tcp, library) == "{b'rows'} 2\n"


def test_tasks_share_one_load_and_a_cancelled_one_gives_it_up(daemon):
    client, loads = AsyncClient(daemon.tcp, **LONG_TIMEOUTS), []

    @client.cached(1, 2)
    async def rows():
        loads.append(asyncio.current_task())
        await asyncio.sleep(3600 if len(loads) == 1 else 0)
        return ["News"]

    async def main():
        open_before = len(os.listdir("/proc/self/fd"))
        callers = {asyncio.create_task(rows()) for _ in range(1000)}
        while not loads:
            await asyncio.sleep(0.01)
        assert len(os.listdir("/proc/self/fd")) < open_before + 140
        loads[0].cancel()
        return await asyncio.gather(*callers - {loads[0]})

    assert asyncio.run(asyncio.wait_for(main(), TIMEOUT / 2)) == [["News"]] * 999
    assert len(loads) == 2


def test_the_blocking_client_does_not_wait_for_a_task_of_its_own_loop(daemon, cache):
    async def load():
        return cache.get_or_load(KEY, lambda: "its own")

    async def main():
        loading = AsyncClient(daemon.tcp, **LONG_TIMEOUTS).get_or_load(KEY, load)
        return await asyncio.wait_for(loading, TIMEOUT / 2)

    assert asyncio.run(main()) == b"its own"


def test_the_async_client_has_every_call_and_works_in_successive_event_loops(daemon):
    def calls(client):
        public = inspect.getmembers(client, inspect.isfunction)
        return {name: list(inspect.signature(method).parameters) for name, method in public}

    assert calls(AsyncClient) == calls(Client)
    client, finish = AsyncClient(daemon.tcp, **LONG_TIMEOUTS), asyncio.run
    assert finish(client.status()).reads == "direct"
    assert finish(client.put(KEY, Entry("a", tags=["t"]))) is PutOutcome.STORED
    loading = client.get_or_load_batch([KEY, Key(2, 2)], lambda index: asyncio.sleep(0, str(index)))
    assert finish(loading) == [b"a", b"1"]
    transaction = finish(client.with_new_ticket())
    finish(client.invalidate(tags=["t"]))
    assert finish(client.get_batch([KEY, Key(2, 2)])) == [None, b"1"]
    finish(client.invalidate_all())
    finish(client.sync())
    assert finish(transaction.put(KEY, "old")) is PutOutcome.OVERTAKEN
    assert (finish(client.get(KEY)), finish(client.stats())["total"]["puts"]) == (None, 3)
