"""Origins that forbid sharing, ignore ranges, stall or break off."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from kit import free_port
from video import CHUNK, Proxy


def by_login(headers):
    return 200, f"for {headers['Authorization'] or headers['Cookie']}".encode()


@pytest.mark.parametrize(
    ("headers", "requests"),
    [
        ({"Cache-Control": "max-age=60"}, 1),
        ({"Cache-Control": "max-age=60", "Age": "60"}, 3),
        ({"Cache-Control": "no-cache"}, 3),
        ({"Cache-Control": "no-store"}, 3),
        ({"Cache-Control": "private, max-age=60"}, 3),
        ({"Cache-Control": "max-age=60", "Set-Cookie": "a=1"}, 3),
    ],
)
def test_the_origin_says_what_may_be_kept(spawn, mock, headers, requests):
    proxy, mock.headers, bodies = Proxy(spawn, mock.url), headers, []
    for mock.body in [b"1", b"2", b"3"]:
        bodies.append(proxy.get("/a.ts").body)
    assert bodies == ([b"1"] * 3 if requests == 1 else [b"1", b"2", b"3"])
    assert len(mock.requests) == requests


@pytest.mark.parametrize("name", ["Authorization", "Cookie"])
def test_a_response_to_a_login_is_shared_only_if_it_says_so(spawn, mock, name):
    proxy, mock.body = Proxy(spawn, mock.url), by_login
    viewers = [{name: "ann"}, {name: "bob"}, {}, {name: "ann"}]
    bodies = [proxy.get("/a.ts", **headers).body for headers in viewers]
    assert bodies == [b"for ann", b"for bob", b"for None", b"for ann"]
    mock.headers["Cache-Control"] = "public, max-age=60"
    assert [proxy.get("/b.ts", **headers).body for headers in viewers] == [b"for ann"] * 4


def test_one_viewers_login_does_not_revalidate_a_file_for_those_who_wait_behind_it(spawn, mock):
    def check_login(headers):
        time.sleep(0.02)
        return (200, b"film") if headers["Authorization"] == "ann" else (403, b"")

    proxy, mock.body = Proxy(spawn, mock.url), check_login
    mock.headers["Cache-Control"] = "public, no-cache"
    with ThreadPoolExecutor(10) as pool:
        responses = pool.map(
            lambda login: proxy.get("/a", Authorization=login), ["ann", "bob"] * 20
        )
        assert [response.status for response in responses] == [200, 403] * 20


@pytest.mark.parametrize(("purged", "expected"), [("/a", b"new"), ("/other", b"old")])
def test_a_response_from_before_a_purge_is_not_kept(spawn, mock, purged, expected):
    def purge_while_responding(_):
        mock.body = b"new"
        proxy.get(purged, "PURGE")
        return 200, b"old"

    proxy, mock.body = Proxy(spawn, mock.url), purge_while_responding
    assert [proxy.get("/a").body for _ in range(2)] == [expected] * 2


def test_an_error_does_not_stop_the_next_response_from_being_kept(spawn, mock):
    proxy, mock.status = Proxy(spawn, mock.url), 503
    assert proxy.get("/a").status == 503
    mock.status = None
    assert "hit" in [proxy.get("/a") for _ in range(2)][1].headers["Cache-Status"]


def test_a_refused_viewer_gets_the_origins_error_and_costs_the_others_nothing(spawn, mock):
    film, proxy = mock.body, Proxy(spawn, mock.url)
    mock.body = lambda headers: (200, film) if headers["Authorization"] else (401, b"log in")
    mock.headers["Cache-Control"] = "public, max-age=60"
    assert proxy.get("/a", Authorization="ann", Range="bytes=0-9").body == film[:10]
    assert proxy.get("/a", Range=f"bytes={CHUNK}-").status == 401
    response = proxy.get("/a", Authorization="ann")
    assert response.body == film and "hit" in response.headers["Cache-Status"]


def test_a_response_with_vary_is_shared_only_by_matching_requests(spawn, mock):
    proxy, mock.body = Proxy(spawn, mock.url), lambda headers: (200, headers["Origin"].encode())
    mock.headers["Vary"] = "Accept-Encoding, Origin"
    assert [proxy.get("/a", Origin=site).body for site in "abab"] == [b"a", b"b", b"a", b"b"]
    assert len(mock.requests) == 3


def test_a_redirect_is_the_viewers_to_follow(spawn, mock):
    proxy, mock.status = Proxy(spawn, mock.url), 302
    for given, seen in [(f"{mock.url}/b?c", "/b?c"), ("http://other.test/b",) * 2]:
        mock.headers["Location"] = given
        response = proxy.get("/a")
        assert (response.status, response.headers["Location"]) == (302, seen)
    assert [path for path, _ in mock.requests] == ["/a", "/a"]


def test_a_redirect_inside_the_origins_folder_leads_through_the_proxy(spawn, mock):
    proxy, mock.status = Proxy(spawn, f"{mock.url}/vod"), 301
    for given, seen in [(f"{mock.url}/vod/b", "/b"), ("/vod/b/", "/b/"), ("/vodka", "/vodka")]:
        mock.headers["Location"] = given
        assert proxy.get("/a").headers["Location"] == seen


def test_a_404_for_an_expired_login_does_not_drop_the_file_of_the_others(spawn, mock):
    film, proxy = mock.body, Proxy(spawn, mock.url)
    mock.body = lambda headers: (200, film) if headers["Authorization"] == "ann" else (404, b"")
    mock.headers["Cache-Control"] = "public, no-cache"
    assert proxy.get("/a", Authorization="ann").body == film
    assert proxy.get("/a", Authorization="bob").status == 404
    assert "hit" in proxy.get("/a", Authorization="ann").headers["Cache-Status"]
    assert [proxy.get("/a").status, proxy.get("/a", "PURGE").status] == [404, 404]


def test_a_viewer_can_ask_for_a_younger_copy(spawn, mock):
    proxy, mock.body, mock.headers["Age"] = Proxy(spawn, mock.url), b"old", "100"
    assert proxy.get("/a").body == b"old"
    mock.body, mock.headers["ETag"] = b"new", '"2"'
    bodies = [proxy.get("/a", Cache_Control=f"max-age={age}").body for age in (1000, 99)]
    assert bodies == [b"old", b"new"]


def test_a_purge_finds_a_url_however_it_is_encoded(spawn, mock):
    proxy = Proxy(spawn, mock.url)
    for seen, purged in [("/%C3%A9?a", "/%c3%a9"), ("/%7Ea", "/~a")]:
        mock.body = b"old"
        assert proxy.get(seen).body == b"old"
        mock.body = b"new"
        assert (proxy.get(purged, "PURGE").status, proxy.get(seen).body) == (200, b"new")


def test_a_file_that_is_replaced_by_an_older_one_is_noticed(spawn, library):
    # This server sends a date and no ETag.
    port, film = free_port(), library / "a"
    server = [sys.executable, "-um", "http.server", "--bind", "127.0.0.1", port]
    spawn(*server, cwd=library).wait_for_line("Serving HTTP")
    proxy = Proxy(spawn, f"http://127.0.0.1:{port}")
    for body, age in [(b"first", 1000), (b"older", 2000)]:
        film.write_bytes(body)
        os.utime(film, (time.time() - age,) * 2)
        assert [proxy.get("/a", Cache_Control="no-cache").body for _ in range(2)] == [body] * 2
    assert "hit" in proxy.get("/a").headers["Cache-Status"]


def test_an_origin_that_ignores_ranges_is_read_once(spawn, mock):
    proxy, mock.takes_ranges = Proxy(spawn, mock.url), False
    assert [proxy.get("/a").body for _ in range(2)] == [mock.body] * 2
    assert len(mock.requests) == 1
    for first in [4 * CHUNK + 7, CHUNK - 1]:
        response = proxy.get("/b", Range=f"bytes={first}-")
        assert (response.status, response.body) == (206, mock.body[first:])


def test_a_large_file_with_no_validator_is_passed_through(spawn, mock):
    proxy, mock.headers = Proxy(spawn, mock.url), {"Cache-Control": "max-age=60", "ETag": 'W/"1"'}
    assert proxy.get("/a", Range="bytes=0-9").body == mock.body[:10]
    mock.body = mock.body[::-1]
    assert proxy.get("/a").body == mock.body


def test_an_origin_that_breaks_off_is_asked_for_the_rest(spawn, mock):
    proxy, mock.cut = Proxy(spawn, mock.url), lambda start: 100_000
    assert proxy.get("/a").body == mock.body


@pytest.mark.parametrize(("stalls", "status"), [(False, 502), (True, 504)])
def test_an_origin_that_fails_gives_a_clean_failure_and_spoils_nothing(spawn, mock, stalls, status):
    proxy, mock.stalls = Proxy(spawn, mock.url, *["--origin-timeout=1s"] * stalls), stalls
    mock.cut = lambda start: max(0, CHUNK + 500 - start)
    begun = proxy.get("/a")
    assert not begun.is_whole and mock.body.startswith(begun.body)
    assert proxy.get("/a", Range=f"bytes={2 * CHUNK}-").status == status
    mock.cut = lambda start: None
    assert proxy.get("/a").body == mock.body


def test_a_response_with_the_wrong_range_is_rejected(spawn, mock):
    proxy, mock.shift = Proxy(spawn, mock.url), 1
    assert proxy.get("/a", Range=f"bytes={CHUNK}-").status == 502
    mock.shift = -1
    assert proxy.get("/a").body == mock.body


def test_an_origin_that_is_down_gives_502_for_all_but_what_is_fresh(spawn, origin, library):
    (library / "a").write_bytes(b"film")
    proxy = Proxy(spawn, origin.url)
    assert proxy.get("/a").body == b"film"
    origin.process.stop()
    assert [proxy.get("/a").body, proxy.get("/b").status] == [b"film", 502]
