"""The Python client's calls, as installed from its wheel."""

import json
import os
import pickle
import sys
import time
from datetime import datetime, timedelta, timezone

import pytest

from epg_cache import Client, Entry, InvalidError, Key, PutOutcome, UnavailableError
from kit import (
    LONG_TIMEOUTS,
    ROOT,
    TARGET,
    Daemon,
    check_snippet,
    first_snippet,
    repository,
    run,
    snippets,
    wait_for,
)

KEY = Key(1, 2, "a")


@pytest.mark.parametrize("direct", [True, False])
def test_values_come_back_intact_over_the_path_that_status_reports(daemon, direct):
    cache = Client(daemon.unix, direct=direct, **LONG_TIMEOUTS)
    assert cache.status().reads == ("direct" if direct else "remote")
    assert cache.get(KEY) is None
    for value in [b"", b"\0rows", os.urandom(256 << 10), os.urandom(3 << 20)]:
        assert cache.put(KEY, bytearray(value)) is PutOutcome.STORED
        assert cache.get(KEY) == cache.get_or_load(KEY, pytest.fail) == value
        assert cache.get_batch(iter([Key(2, 1, "a"), KEY])) == [None, value]
    counts = cache.stats()["total"]
    assert (counts["misses"], counts["direct_hits"]) == (5, 12 if direct else 0)
    assert cache.stats().keys() == json.loads(daemon.command("stats", "--json")).keys()


def test_named_params_match_the_vectors_that_all_clients_share():
    vectors = json.loads((ROOT / "client/key-vectors.json").read_text())
    assert vectors
    for vector in vectors:
        named = {}
        for name, value in vector["params"]:
            named.setdefault(name, []).append(value)
        assert Key(1, 2, named).params == vector["encoded"].encode()
    assert {Key(1, 2, {"b": b"\xff", "a": -7})} == {Key(1, 2, "a=-7&b=%FF")}
    assert pickle.loads(pickle.dumps(KEY)) == eval(repr(KEY)) == KEY != Key(2, 1, "a")


@pytest.mark.parametrize(
    ("mistake", "error", "cause"),
    [
        (lambda _: Key(1, 2, {"hd": True}), TypeError, "hd.*bool"),
        (lambda _: Key(1, 2, {"ids": []}), InvalidError, "ids.*empty"),
        (lambda _: Key(1, 2, 3), TypeError, "params.*int"),
        (lambda _: Key(2**32, 2), OverflowError, "range"),
        (lambda _: Entry("", ttl=float("nan")), InvalidError, "ttl"),
        (lambda _: Entry("", ttl=1, expire_at=1), InvalidError, "not both"),
        (lambda _: Client("localhost"), InvalidError, "localhost"),
        (lambda _: Client(lease=-1), InvalidError, "lease"),
        (lambda cache: cache.get("a"), TypeError, "Key"),
        (lambda cache: cache.get(Key(1, 2, bytes(20_000))), InvalidError, "params"),
        (lambda cache: cache.put(KEY, bytes(5 << 20)), InvalidError, "value"),
        (lambda cache: cache.get_or_load(KEY, lambda: None), TypeError, "NoneType"),
    ],
)
def test_an_invalid_argument_raises_an_error_that_names_it(cache, mistake, error, cause):
    with pytest.raises(error, match=cause):
        mistake(cache)


def test_each_kind_of_invalidation_drops_what_it_covers(cache):
    entries = {
        KEY: Entry("", tables="programme"),
        Key(1, 3): Entry("", tables=["channel"], tags={"names"}),
        Key(2, 2): Entry("", ignore_database=True),
    }
    for what, survivors in [
        ({"keys": [KEY]}, [1, 2]),
        ({"pages": [1]}, [2]),
        ({"functions": [(2, 2)]}, [0, 1]),
        ({"tables": "programme"}, [1, 2]),
        ({"tags": ["names"]}, [0, 2]),
        ({"all_tables": True}, [2]),
    ]:
        for key, entry in entries.items():
            cache.put(key, entry)
        cache.invalidate(**what)
        values = cache.get_batch(entries)
        assert [index for index, value in enumerate(values) if value == b""] == survivors
    cache.invalidate_all()
    cache.sync()
    assert cache.get(Key(2, 2)) is None


def test_entries_expire_at_their_times(cache):
    now, hour = datetime.now(timezone.utc), timedelta(hours=1)
    for expired in [{"ttl": 0}, {"ttl": -hour}, {"expire_at": now - hour}]:
        assert cache.put(KEY, Entry("", **expired)) is PutOutcome.DECLINED
    for lasting in [{"ttl": hour}, {"expire_at": now + hour}, {"expire_at": time.time() + 900}]:
        cache.put(KEY, Entry("", **lasting))
        assert cache.get(KEY) == b""
    cache.put(KEY, Entry("", ttl=0.05))
    wait_for(lambda: cache.get(KEY) is None)


def test_a_value_read_before_a_change_is_returned_but_not_cached(cache):
    assert cache.get_or_load(KEY, lambda: cache.invalidate(pages=[1]) or "old") == b"old"
    transaction = cache.with_new_ticket()
    cache.invalidate(pages=[1])
    assert transaction.get_or_load(KEY, lambda: "snapshot") == b"snapshot"
    assert transaction.put(KEY, "snapshot") is PutOutcome.OVERTAKEN
    assert cache.get(KEY) is None


def test_a_batch_loads_each_missing_key_once(cache):
    keys, loaded = [Key(1, 2, {"n": index % 40}) for index in range(42)], []
    cache.put(keys[7], "7")
    values = cache.get_or_load_batch(keys, lambda index: loaded.append(index) or str(index % 40))
    assert values == cache.get_batch(keys) == [b"%d" % (index % 40) for index in range(42)]
    assert loaded == [index for index in range(40) if index != 7]
    assert cache.get_or_load_batch([], pytest.fail) == []


def test_a_batchs_large_puts_do_not_block_the_calls_of_a_later_loader(cache, caplog):
    large, keys = bytes(200_000), [Key(1, 2, {"n": index}) for index in range(16)]
    cache.get_or_load_batch(
        keys, lambda index: cache.put(KEY, large) and large if index == 15 else large
    )
    assert (cache.get_batch([*keys, KEY]), caplog.text) == ([large] * 17, "")


def test_a_value_that_cannot_be_cached_is_returned_and_logged(cache, caplog):
    assert cache.get_or_load(KEY, lambda: bytes(5 << 20)) == bytes(5 << 20)
    assert "page 1, func 2: not cached" in caplog.text


def test_a_backend_can_start_before_its_daemon(spawn, tmp_path, caplog):
    cache = Client(f"unix:{tmp_path}/grpc")
    assert (cache.get(KEY), cache.get_or_load(KEY, lambda: "rows")) == (None, b"rows")
    assert "unavailable" in caplog.text
    with pytest.raises(UnavailableError, match="grpc"):
        cache.invalidate_all()
    Daemon(spawn, tmp_path)
    wait_for(lambda: cache.status().reads == "direct")


def test_the_docs_run(rows_daemon):
    for code in [first_snippet("python.md", "python"), *snippets("python.md", "python")[1:]]:
        code = code.replace("127.0.0.1:7411", rows_daemon.tcp)
        check_snippet(code, run(sys.executable, "-c", code))


def test_the_stubs_match_the_native_module_and_users_get_the_types(tmp_path):
    run(sys.executable, "-m", "mypy.stubtest", "epg_cache._native", cwd=tmp_path, timeout=300)
    program = """
import epg_cache
def read(hour: int) -> epg_cache.Rows: return epg_cache.Rows("a", b=[1, "c"], during=(hour, None))
@epg_cache.Client().cached(1, 2, rows=read, tags=lambda hour: [f"{hour}"], ttl=lambda hour: 60)
def rows(hour: int) -> list[str]: return []
reveal_type((rows(1), epg_cache.Client().get(epg_cache.Key(1, 2, {"a": 1, "b": ["c"]}))))
"""
    found = run(sys.executable, "-m", "mypy", "--strict", "-c", program, cwd=tmp_path, timeout=300)
    assert "tuple[list[str], bytes | None]" in found.replace("builtins.", "")


def test_it_installs_from_a_git_url(daemon, tmp_path):
    site = tmp_path / "site"
    # These settings only save the test from building every dependency a second time.
    quick = {"CARGO_TARGET_DIR": str(TARGET), "MATURIN_PEP517_ARGS": "--profile dev"}
    url = f"git+{repository(tmp_path)}#subdirectory=client/python"
    pip = [sys.executable, "-m", "pip", "install", "--target", site, url]
    run(*pip, env=os.environ | quick, timeout=900)

    assert "cp310-abi3" in next(site.glob("*.dist-info/WHEEL")).read_text()
    code = first_snippet("python.md", "python").replace("127.0.0.1:7411", daemon.tcp)
    check_snippet(code, run(sys.executable, "-S", "-c", code, cwd=site))
