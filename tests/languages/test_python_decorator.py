"""Caching a function by its arguments."""

import enum
import importlib
import json
import os
import pickle
import sys
from collections import OrderedDict, namedtuple
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from functools import partial, wraps
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest

from epg_cache import AsyncClient, Client, Key
from kit import run

Row = namedtuple("Row", "title")
EVENING = datetime(2026, 10, 25, 1, 30, tzinfo=ZoneInfo("Europe/London"))


def test_a_call_has_one_entry_however_it_is_written(cache):
    calls = []

    @cache.cached(1, 2, tables="programme", ignore="db")
    def rows(db, channel, hour=20, **more):
        """The doc."""
        calls.append(db)
        return [(channel, hour)]

    assert rows(1, "a", x=1, y=2) == rows(2, y=2, hour=20, channel="a", x=1) == [("a", 20)]
    cache.invalidate(tables=["channel"])
    rows(3, "a", x=1, y=2)
    cache.invalidate(tables=["programme"])
    rows(4, "a", x=1, y=2)
    assert (calls, rows.__doc__) == ([1, 4], "The doc.")


def test_different_arguments_never_share_an_entry(cache):
    number = enum.IntEnum("Number", "ONE")
    calls = [
        *[(arg,) for arg in (1, 1.0, True, "1", b"1", Decimal(1), number.ONE, None, "None")],
        *[(arg,) for arg in ([1], (1,), {1}, {1: 1}, [[1, 1]], "a','b", "\udc80", "\\udc80")],
        *[(EVENING,), (EVENING.replace(fold=1),), (EVENING.replace(tzinfo=None),)],
        *[(), (1, 23), (12, 3), ("a", "b")],
    ]
    counter = iter(range(len(calls)))
    position = cache.cached(1, 2)(lambda *_: next(counter))
    assert [position(*args) for args in calls * 2] == list(range(len(calls))) * 2


def test_processes_agree_on_the_key_of_a_set(daemon):
    code = f"""
import os, epg_cache
print(epg_cache.Client("{daemon.tcp}", timeout=60).cached(1, 2)(lambda letters: os.getpid())(set("abcdefgh")))
"""
    environments = [os.environ | {"PYTHONHASHSEED": seed} for seed in "12"]
    assert len({run(sys.executable, "-c", code, env=env) for env in environments}) == 1


def test_the_rows_of_database_drivers_come_back_as_they_were(cache):
    row = [None, {"a": b"b"}, {1.5}, date.min, time.max, timedelta(3), Decimal("1.10"), UUID(int=7)]
    row += [EVENING.replace(fold=1), EVENING.astimezone(timezone.utc), OrderedDict(a=(1,))]
    assert repr(cache.cached(1, 2)(lambda: row)()) == repr(row)
    assert cache.cached(1, 3, codec=pickle)(lambda: Row("News"))().title == "News"
    assert cache.cached(1, 4, codec=json)(lambda: ["频道"])() == ["频道"]


def test_a_cached_value_cannot_name_code_to_run(cache):
    cache.put(Key(1, 2), pickle.dumps(os.getpid))
    with pytest.raises(pickle.UnpicklingError, match="getpid"):
        cache.cached(1, 2)(lambda: 1)()


def test_what_cannot_be_cached_is_refused_with_the_remedy(cache):
    async def query():
        pass

    with_db = wraps(lambda db, channel, hour=20: 1)(lambda *others: 1)
    for mistake, remedy in [
        (lambda: cache.cached(1, 2, ignore=["db"])(with_db), "'db'"),
        (lambda: cache.cached(1, 2)(lambda db: 1)(object()), r"ignore=\['db'\]"),
        (lambda: cache.cached(1, 3)(lambda: [Row("")])(), "Row.*codec"),
        (lambda: cache.cached(1, 2, ignore=["bd"])(lambda db: 1), "'bd'"),
        (lambda: cache.cached(1, 2)(query), "AsyncClient"),
    ]:
        with pytest.raises(TypeError, match=remedy):
            mistake()


def channels():
    return "channels"


def reader_of(table, db=None):
    def rows():
        return (table, db)

    return rows


def test_two_functions_cannot_have_the_same_ids(daemon):
    async def programmes():
        return "programmes"

    def rows():
        return 1

    original = rows

    def rows():
        return 2

    def without_wraps(function):
        return lambda: function()

    class Reader:
        def __init__(self, table):
            self.table = table

        def rows(self):
            return self.table

    client = Client(daemon.tcp)
    for func_id, (first, second, other_client) in enumerate(
        [
            (channels, reader_of("programme"), client),
            (channels, reader_of("programme"), Client(daemon.tcp)),
            (channels, programmes, AsyncClient(daemon.tcp)),
            (lambda: 1, lambda: 2, client),
            (original, rows, client),
            (without_wraps(channels), without_wraps(rows), client),
            (Reader("secret").rows, Reader("programme").rows, client),
            (reader_of("secret"), reader_of("programme"), client),
            (reader_of(("channel", 1)), reader_of(("channel", 2)), client),
            (partial(reader_of, "channel"), partial(reader_of, "programme"), client),
        ]
    ):
        client.cached(1, func_id)(first)
        with pytest.raises(ValueError, match=f"={func_id} already belong to .*{__file__}") as error:
            other_client.cached(1, func_id)(second)
        assert "secret" not in str(error.value)


def test_one_function_may_be_decorated_again_and_its_module_reloaded(cache, tmp_path, monkeypatch):
    for db in (object(), object()):
        cache.cached(1, 2)(reader_of("channel", db))
    Client("unix:/another/daemon").cached(1, 2)(channels)

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(sys, "cache_under_test", cache, raising=False)
    source = "import sys\n{}@sys.cache_under_test.cached(1, 3)\ndef {}(): return 1\n"
    (tmp_path / "queries.py").write_text(source.format("", "rows"))
    module = importlib.import_module("queries")
    for lines_above, name in [("", "rows"), ("\n\n", "rows"), ("", "renamed")]:
        (tmp_path / "queries.py").write_text(source.format(lines_above, name))
        assert getattr(importlib.reload(module), name)() == 1
    with pytest.raises(ValueError, match="renamed"):
        cache.cached(1, 3)(channels)
