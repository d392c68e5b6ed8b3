"""The video cache's disk: its size, restarts, kills and damage."""

import json
import random
import threading
import time
import zlib
from contextlib import suppress

import pytest

from kit import failure, unshare, wait_for
from video import CHUNK, Proxy, disk_bytes, noise

FILMS = [noise(8 * CHUNK + 99, seed) for seed in range(8)]


@pytest.fixture
def disk(tmp_path):
    return tmp_path / "disk"


@pytest.fixture
def start(spawn, origin, library, disk):
    for number, film in enumerate(FILMS):
        (library / str(number)).write_bytes(film)
    usual = ["--memory=1M", f"--disk={disk}"]
    return lambda size="64M", *flags, **options: Proxy(
        spawn, origin.url, *usual, f"--disk-size={size}", *flags, **options
    )


def fetched(proxy, origin, number):
    """Views a film, and returns the bytes that this took from the origin."""
    before = origin.sent()
    assert proxy.get(f"/{number}").body == FILMS[number]
    return origin.sent() - before


def test_the_disk_is_reused_after_a_restart_even_with_the_origin_down(start, origin):
    proxy = start()
    assert [fetched(proxy, origin, number) for number in (0, 1, 0)] == [len(FILMS[0])] * 2 + [0]
    assert proxy.get("/1", "PURGE").status == 200
    proxy.process.stop()
    origin.process.stop()
    proxy = start()
    response = proxy.get("/0")
    assert (response.body, response.headers["Cache-Status"]) == (
        FILMS[0],
        "epg-cache; hit; detail=disk",
    )
    assert proxy.get("/1").status == 502


def test_everything_in_a_folder_of_format_1_is_read(spawn, mock, disk):
    head = {"origin": mock.url, "target": "/a.ts", "length": CHUNK + 3, "born_unix_ms": 0}
    head["headers"] = [["etag", '"1"'], ["cache-control", "max-age=4000000000"]]
    head["variant"] = list(
        bytes.fromhex("e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855")
    )
    head["segment"] = {"playlist": "/a.m3u8", "title": 7, "title_seconds": 2.0, "number": 0}
    head["segment"] |= {"start": 0.0, "seconds": 2.0}
    head["container"] = {"seconds": None, "index": None, "search": "not_begun"}
    counts = {"present": 1, "last": 0, "earlier": 0}
    viewings = {"titles": {"7": counts}, "total": counts}
    saved = {"period_began_unix_ms": 0, "bandwidth": 1e9, "viewings": viewings, "wholes": [7]}
    folder = "files/00000000000000ab"
    (disk / folder).mkdir(parents=True)
    (disk / "epg-cache-media").write_text("format 1\n")
    for name, contents in [
        ("counts", json.dumps(saved).encode()),
        (f"{folder}/head", json.dumps(head).encode()),
        (f"{folder}/0", bytes(CHUNK)),
        (f"{folder}/1", b"end"),
    ]:
        checksum = zlib.crc32(name.encode() + contents).to_bytes(4, "little")
        (disk / name).write_bytes(contents + checksum)
    proxy = Proxy(spawn, mock.url, f"--disk={disk}", "--disk-size=8M")
    assert (proxy.get("/a.ts").body, mock.requests) == (bytes(CHUNK) + b"end", [])
    assert proxy.metrics()["origin_bytes_per_second"] == 1e9
    assert proxy.get("/a.m3u8", "PURGE").status == 200
    assert list((disk / "files").iterdir()) == []


def test_a_folder_is_refused_if_it_is_in_use_or_of_a_later_format(start, origin, disk):
    proxy = start()
    flags = ["media", f"--origin={origin.url}", f"--disk={disk}", "--disk-size=8M"]
    assert "another proxy is using it" in failure(*flags)[1]
    fetched(proxy, origin, 0)
    proxy.process.stop()
    (disk / "epg-cache-media").write_text("format 2\n")
    assert '"format 2"' in failure(*flags)[1]
    assert disk_bytes(disk) > len(FILMS[0])


def test_another_origins_files_are_not_served(start, spawn, origin, mock, disk):
    proxy = start()
    fetched(proxy, origin, 0)
    proxy.process.stop()
    assert Proxy(spawn, mock.url, f"--disk={disk}", "--disk-size=8M").get("/0").body == mock.body


def test_a_popular_title_displaces_others_and_the_size_holds_throughout(start, origin, disk):
    proxy = start("6M")
    for number in [*range(8), 7, 7, 7, *range(7)]:
        fetched(proxy, origin, number)
        assert disk_bytes(disk) <= 6 << 20
    assert fetched(proxy, origin, 7) == 0
    assert sum(fetched(proxy, origin, number) > 0 for number in range(7)) >= 6
    proxy.process.stop()
    start("2M")
    wait_for(lambda: disk_bytes(disk) <= 2 << 20)


def test_a_title_that_is_no_longer_viewed_loses_its_space(start, origin):
    proxy = start("3M", "--period=1s")
    for _ in range(30):
        fetched(proxy, origin, 0)
    # At most ten viewings a second, so film 1 has fewer in any period than film 0 had.
    wait_for(lambda: time.sleep(0.1) or fetched(proxy, origin, 1) == 0)


def test_damage_costs_a_fetch_of_what_was_damaged(start, origin, disk):
    proxy = start()
    fetched(proxy, origin, 0)
    proxy.process.stop()
    (folder,) = (disk / "files").iterdir()
    (folder / "1").write_bytes(b"x" + (folder / "1").read_bytes()[1:])
    (folder / "2").write_bytes((folder / "2").read_bytes()[:1000])
    (folder / "3").write_bytes((folder / "4").read_bytes())
    (folder / "5").unlink()
    for name in ["counts", "epg-cache-media"]:
        (disk / name).write_bytes(b"\xff")
    proxy = start()
    assert [fetched(proxy, origin, 0) for _ in range(2)] == [4 * CHUNK, 0]
    assert proxy.metrics()["disk_errors_total"] == 3
    proxy.process.stop()
    (folder / "head").write_bytes((folder / "head").read_bytes().replace(b'"/0"', b'"/1"'))
    assert fetched(start(), origin, 1) == len(FILMS[1])


def test_a_kill_at_any_moment_leaves_no_wrong_byte(start, origin, disk):
    rng = random.Random(1)
    for _ in range(15):
        proxy = start("10M")
        for number in rng.sample(range(8), 3):
            fetched(proxy, origin, number)
        killer = threading.Timer(rng.random() / 20, proxy.kill)
        killer.start()
        with suppress(OSError):
            for number in rng.choices(range(8), k=50):
                assert FILMS[number].startswith(proxy.get(f"/{number}").body)
        killer.join()
        assert disk_bytes(disk) <= 10 << 20


def test_a_full_disk_costs_fetches_and_a_warning(start, origin, disk):
    disk.mkdir()
    mount = f'mount -t tmpfs -o size=1m tmpfs {disk} && exec "$@"'
    proxy = start(prefix=[*unshare("--mount"), "sh", "-c", mount, "sh"])
    for number in [0, 1, 0, 1]:
        assert fetched(proxy, origin, number) > 0
    proxy.process.wait_for_line("No space left on device")
