"""Entries and invalidations that name some rows of a table."""

import asyncio
import enum
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import pytest

from epg_cache import AsyncClient, Entry, InvalidError, Key, PutOutcome, RefusedError, Rows
from kit import LONG_TIMEOUTS, wait_for

KEY = Key(1, 2)
MIDNIGHT = datetime(2026, 12, 25, tzinfo=timezone.utc)


@pytest.fixture
def daemon(rows_daemon):
    return rows_daemon


@pytest.fixture(params=["sync", "async"])
def cached(request, daemon, cache):
    """Decorates a plain function through either client, and returns a plain function."""

    def decorate_async(**options):
        def decorate(function):
            async def query(channel, hour=20):
                return function(channel, hour)

            query = AsyncClient(daemon.tcp, **LONG_TIMEOUTS).cached(1, 2, **options)(query)
            return lambda *args, **kwargs: asyncio.run(query(*args, **kwargs))

        return decorate

    def decorate_sync(**options):
        return lambda function: cache.cached(1, 2, **options)(
            lambda channel, hour=20: function(channel, hour)
        )

    return decorate_async if request.param == "async" else decorate_sync


def at(hour):
    return MIDNIGHT + timedelta(hours=hour)


def channel(ids, during=None):
    return Rows("programme", channel_id=ids, during=during)


@pytest.mark.parametrize("store", ["put", "get_or_load", "get_or_load_batch"])
def test_an_entry_is_dropped_by_its_own_rows_and_kept_by_others(cache, store):
    entries = {
        "early": Entry("", rows=channel(1, (at(0), at(3)))),
        "late": Entry("", rows=[channel(1, (at(18).timestamp(), None))]),
        "two": Entry("", rows=iter([channel({2, 3}), channel("4")]), tables="channel"),
        "table": Entry("", tables="programme"),
    }
    keys, values = [Key(1, 2, name) for name in entries], list(entries.values())
    for what, dropped in [
        ({"rows": channel(9)}, ["table"]),
        ({"rows": channel(1)}, ["early", "late", "table"]),
        ({"rows": channel(1, (at(3), at(18)))}, ["table"]),
        ({"rows": [channel(1, (None, at(1))), channel(4)]}, ["early", "two", "table"]),
        ({"rows": Rows("programme", during=(at(99), at(99)))}, ["late", "two", "table"]),
        ({"tables": "channel"}, ["two"]),
        ({"tables": "logo"}, []),
        ({"tables": "programme"}, list(entries)),
    ]:
        if store == "get_or_load_batch":
            cache.get_or_load_batch(keys, values.__getitem__)
        else:
            for key, entry in zip(keys, values, strict=True):
                getattr(cache, store)(key, entry if store == "put" else lambda entry=entry: entry)
        cache.invalidate(**what)
        assert [name for name in entries if cache.get(Key(1, 2, name)) is None] == dropped, what


def test_the_async_client_invalidates_rows(daemon, cache):
    client = AsyncClient(daemon.tcp, **LONG_TIMEOUTS)
    asyncio.run(client.put(KEY, Entry("", rows=channel(1))))
    for changed, expected in [(2, b""), (1, None)]:
        asyncio.run(client.invalidate(rows=channel(changed)))
        assert cache.get(KEY) == expected


def test_each_type_of_value_selects_the_rows_of_its_text(cache):
    number, name = enum.Enum("Number", {"A": 7}, type=int), enum.Enum("Name", {"A": "b"}, type=str)
    for value, text in [
        ("bbc1", "bbc1"),
        (-(10**40), "-1" + "0" * 40),
        (number.A, "7"),
        (name.A, "b"),
        (UUID(int=10), "00000000-0000-0000-0000-00000000000a"),
        (Decimal("1E+2"), "100"),
        (range(5, 6), "5"),
    ]:
        assert channel(value) == channel([text])
        cache.put(KEY, Entry("", rows=channel(value)))
        cache.invalidate(rows=channel("c"))
        assert cache.get(KEY) == b""
        cache.invalidate(rows=channel(text))
        assert cache.get(KEY) is None


def test_a_column_may_have_any_name(cache):
    for rows in [Rows("odd", {"during": 1}), Rows("odd", {'"a b"': 1}), Rows("odd", table=1)]:
        assert cache.put(KEY, Entry("", rows=rows)) is PutOutcome.STORED
        cache.invalidate(rows=rows)
        assert cache.get(KEY) is None
    assert Rows("odd", matching=1) == Rows("odd", {"matching": 1})


def test_a_window_is_rounded_outwards_whatever_its_time_zone():
    in_paris = at(1).astimezone(timezone(timedelta(hours=1)))
    assert channel(1, (in_paris, None)) == channel(1, (at(1).timestamp(), None))
    rows = channel(1, (-0.0015, 2.0001))
    assert repr(rows) == "Rows('programme', {'channel_id': ['1']}, during=(-0.002, 2.001))"
    assert {eval(repr(rows))} == {rows}


@pytest.mark.parametrize(
    ("mistake", "error", "cause"),
    [
        *[
            (lambda value=value: channel(value), TypeError, f"channel_id.*not {kind}")
            for value, kind in [
                (None, "NoneType"),
                (True, "bool"),
                (1.0, "float"),
                (b"1", "bytes"),
                (bytearray(b"1"), "bytearray"),
                (memoryview(b"1"), "memoryview"),
                ({1: 2}, "dict"),
                (date.min, "date"),
                ([1, None], "NoneType"),
                ([(1,)], "tuple"),
            ]
        ],
        (lambda: channel(Decimal("NaN")), InvalidError, "channel_id.*NaN"),
        (lambda: channel(Decimal("1E+999999999")), InvalidError, "out of range"),
        (lambda: channel(1, (datetime(2026, 12, 25), None)), InvalidError, "naive"),
        (lambda: channel(1, (0, at(0).timestamp() * 1000)), InvalidError, "give seconds"),
        (lambda: channel(1, (float("nan"), None)), InvalidError, "out of range"),
        (lambda: channel(1, (date.min, None)), TypeError, "during.*not date"),
        (lambda: channel(1, (False, None)), TypeError, "during.*not bool"),
        (lambda: channel(1, at(0)), TypeError, "pair"),
        (lambda: channel(1, (1, 2, 3)), TypeError, "pair"),
        (lambda: Rows("programme", {"a": 1}, b=2), TypeError, 'one column.*"a", "b"'),
        (lambda: Rows("programme", "channel_id"), TypeError, "keyword"),
        (lambda: Entry("", rows="programme"), TypeError, "Rows.*not str"),
    ],
)
def test_an_unclear_value_or_time_is_refused(mistake, error, cause):
    with pytest.raises(error, match=cause):
        mistake()


def test_rows_that_cannot_be_used_fail_a_put_and_are_logged_by_a_load(cache, caplog):
    for rows, error, cause in [
        (Rows("programme", title="News"), RefusedError, '"title" is not among the scope-columns'),
        (Rows("channel", id=1), RefusedError, "no [[table]]"),
        (Rows("programme"), InvalidError, "neither a column nor a window"),
        (channel([]), InvalidError, "no value"),
        (channel(range(1025)), InvalidError, "the limit is 1024"),
        (channel(1, (at(2), at(1))), InvalidError, "ends before it starts"),
    ]:
        entry = Entry("loaded", rows=rows)
        with pytest.raises(error) as put:
            cache.put(KEY, entry)
        with pytest.raises(error) as invalidation:
            cache.invalidate(rows=rows)
        assert cache.get_or_load(KEY, lambda entry=entry: entry) == b"loaded"
        assert cause in str(put.value) and cause in str(invalidation.value) and cause in caplog.text
        assert cache.get(KEY) is None


def test_the_decorator_takes_rows_and_tags_from_the_arguments_of_a_miss(cache, cached):
    computed, loaded = [], []

    def rows(ids, hour=0):
        computed.append(ids)
        return channel(ids, (at(hour), at(hour + 1)))

    query = cached(rows=rows, tags=lambda ids, _: f"channel:{ids}")(
        lambda ids, _: loaded.append(ids)
    )
    for what, reloaded in [
        ({"tags": "other"}, [1, 2]),
        ({"rows": channel(1, (at(0), at(1)))}, []),
        ({"rows": channel(1, (at(20), at(21)))}, [1]),
        ({"tags": "channel:2"}, [2]),
    ]:
        cache.invalidate(**what)
        query(1), query(hour=5, channel=2)
        assert computed == loaded == reloaded
        computed.clear(), loaded.clear()


@pytest.mark.parametrize("option", ["ttl", "expire_at"])
def test_the_decorator_takes_the_expiry_from_the_arguments(cached, option):
    def expiry(seconds, _):
        if seconds is None or option == "ttl":
            return seconds
        return datetime.now(timezone.utc) + timedelta(seconds=seconds)

    counter = iter(range(10**6))
    query = cached(**{option: expiry})(lambda *_: next(counter))
    assert [query(seconds) for seconds in (900, None, -1) * 2] == [0, 1, 2, 0, 1, 3]
    first = query(0.05)
    wait_for(lambda: query(0.05) != first)


def test_fixed_rows_and_tags_serve_every_call(cache, cached):
    loaded, tags = [], enum.Enum("Tag", {"A": "a"}, type=str)
    query = cached(rows=iter([channel(1)]), tags=tags)(lambda ids, _: loaded.append(ids))
    for what in [{"tags": "b"}, {"rows": channel(1)}, {"rows": channel(2)}, {"tags": "a"}]:
        cache.invalidate(**what)
        query(1)
    assert len(loaded) == 3


def test_rows_are_those_of_the_arguments_before_the_function_changed_them(cache, cached):
    query = cached(rows=lambda ids, _: (channel(id) for id in ids))(lambda ids, _: ids.pop())
    query([1, 2])
    cache.invalidate(rows=channel(2))
    query(ids := [1, 2])
    assert ids == [1]


def test_a_callable_that_fails_caches_nothing_and_releases_the_lease(cached):
    outcomes = [lambda: 1 / 0, lambda: None, lambda: channel(None), lambda: channel(1)]
    query = cached(rows=lambda *_: outcomes.pop(0)())(lambda *_: "loaded")
    started = datetime.now()
    for error, cause in [
        (ZeroDivisionError, "zero"),
        (TypeError, "rows"),
        (TypeError, "channel_id"),
    ]:
        with pytest.raises(error, match=cause):
            query(1)
    assert (query(1), query(1), outcomes) == ("loaded", "loaded", [])
    assert datetime.now() - started < timedelta(seconds=LONG_TIMEOUTS["lease"])


def test_a_result_with_no_values_is_returned_and_logged_but_not_cached(cached, caplog):
    counter = iter(range(2))
    query = cached(rows=lambda ids, _: channel(ids))(lambda *_: next(counter))
    assert [query([]), query([])] == [0, 1]
    assert "not cached" in caplog.text and "no value" in caplog.text


def test_a_result_with_no_rows_depends_on_every_table(cache, cached):
    counter = iter(range(2))
    decorate = cached(tables="channel", rows=lambda ids, _: [channel(id) for id in ids])
    query = decorate(lambda *_: next(counter))
    assert [query([]), query([])] == [0, 0]
    cache.invalidate(rows=channel(1))
    assert query([]) == 1
