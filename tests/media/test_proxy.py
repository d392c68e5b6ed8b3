"""HTTP through the video cache, with nginx as the origin."""

import os
import re
import signal
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest

from kit import ROOT, failure, run, snippets, wait_for, write_certificate
from video import CHUNK, Nginx, Proxy, noise

FILM = noise(5 * CHUNK + 1000)
TOKEN = "admin-0123456789abcdef"


def publish(path, body, second=1_000_000_000):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(body)
    os.utime(path, (second, second))


def playlist(*names, end="#EXT-X-ENDLIST\n"):
    listed = "".join(f"#EXTINF:2,\n{name}\n" for name in names)
    return f"#EXTM3U\n#EXT-X-TARGETDURATION:2\n{listed}{end}".encode()


@pytest.fixture
def proxy(spawn, origin, library):
    publish(library / "film.mp4", FILM)
    return Proxy(spawn, origin.url)


def test_ranges_have_the_origins_bytes_and_each_chunk_is_fetched_once(proxy, origin):
    last = len(FILM) - 1
    for text, first, end in [
        (f"{CHUNK - 1}-{CHUNK}", CHUNK - 1, CHUNK),
        ("0-0", 0, 0),
        ("-10", last - 9, last),
        (f"{3 * CHUNK}-", 3 * CHUNK, last),
        (f"1-{2**70}", 1, last),
    ]:
        response = proxy.get("/film.mp4", Range=f"bytes={text}")
        assert (response.status, response.body) == (206, FILM[first : end + 1])
        assert response.headers["Content-Range"] == f"bytes {first}-{end}/{len(FILM)}"
    whole, head = proxy.get("/film.mp4"), proxy.get("/film.mp4", "HEAD", Range="bytes=0-0")
    assert (whole.status, whole.body, head.status, head.body) == (200, FILM, 200, b"")
    assert head.headers["Content-Length"] == str(len(FILM))
    assert whole.headers["Cache-Status"] == "epg-cache; hit; detail=memory"
    assert (origin.sent(), len(origin.answers())) == (len(FILM), 6)


def test_conditions_and_ranges_past_the_end_are_answered_cold_and_warm(proxy, origin, library):
    head = proxy.get("/film.mp4", "HEAD").headers
    tag, date = head["ETag"], head["Last-Modified"]
    for number, (headers, status) in enumerate([
        ({"If_None_Match": tag}, 304),
        ({"If_Modified_Since": date}, 304),
        ({"If_Match": '"other"'}, 412),
        ({"Range": "bytes=5-", "If_Range": tag}, 206),
        ({"Range": "bytes=5-", "If_Range": date}, 206),
        ({"Range": f"bytes={4 * CHUNK}-", "If_Range": '"other"'}, 200),
        ({"Range": f"bytes={len(FILM)}-"}, 416),
        ({"Range": f"bytes={100 * CHUNK}-"}, 416),
    ]):  # fmt: skip
        for _ in range(2):
            response = proxy.get(f"/film.mp4?{number}", **headers)
            assert response.status == status, headers
            assert response.body == {200: FILM, 206: FILM[5:]}.get(status, b"")
    assert response.headers["Content-Range"] == f"bytes */{len(FILM)}"
    publish(library / "empty", b"")
    statuses = [proxy.get(target).status for target in ("/empty", "/absent")]
    assert [*statuses, proxy.get("/film.mp4", "POST").status] == [200, 404, 405]


def test_concurrent_viewers_share_one_fetch(proxy, origin):
    with ThreadPoolExecutor(50) as pool:
        assert all(pool.map(lambda _: proxy.get("/film.mp4").body == FILM, range(50)))
    assert origin.sent() == len(FILM)


def test_a_viewer_who_does_not_read_holds_the_fetching_back(proxy, origin, library):
    with (library / "long.mp4").open("wb") as file:
        file.truncate(1 << 30)
    with proxy.open("/long.mp4") as paused:
        counts = [0]
        wait_for(lambda: counts.append(origin.sent()) or counts[-20:] == [counts[-1]] * 20)
        assert 0 < counts[-1] < 32 << 20
        assert paused.read(64 << 20) == bytes(64 << 20)


def test_a_stale_file_is_revalidated_or_replaced_whole(spawn, tmp_path, library):
    origin = Nginx(spawn, tmp_path, library, "location / { expires epoch; }")
    proxy, other = Proxy(spawn, origin.url), noise(len(FILM), seed=2)
    publish(library / "film.mp4", FILM)
    assert [proxy.get("/film.mp4").body for _ in range(3)] == [FILM] * 3
    assert [status for status, _, _ in origin.answers()] == [206] * 6 + [304] * 2
    publish(library / "film.mp4", other, second=1_000_000_001)
    assert proxy.get("/film.mp4").body == other
    (library / "film.mp4").unlink()
    assert proxy.get("/film.mp4").status == 404


def test_two_versions_never_mix(proxy, library):
    other = noise(len(FILM), seed=2)
    for target in ["/film.mp4?a", "/film.mp4?b"]:
        assert proxy.get(target, Range="bytes=0-9").body == FILM[:10]
    publish(library / "film.mp4", other, second=1_000_000_001)
    begun = proxy.get("/film.mp4?a")
    assert not begun.is_whole and FILM.startswith(begun.body)
    assert proxy.get("/film.mp4?a").body == other
    assert proxy.get("/film.mp4?b", Range=f"bytes={CHUNK}-").body == other[CHUNK:]
    assert proxy.get("/film.mp4?b").body == other


def test_a_live_playlist_is_passed_through_and_one_on_demand_is_kept(proxy, origin, library):
    for number in range(3):
        publish(library / "live.m3u8", playlist(f"{number}.ts", end=""))
        assert proxy.get("/live.m3u8").body == playlist(f"{number}.ts", end="")
    publish(library / "film.m3u8", playlist("a.ts"))
    assert proxy.get("/film.m3u8", Range="bytes=1-").body == playlist("a.ts")[1:]
    assert proxy.get("/film.m3u8").body == playlist("a.ts")
    assert [target for _, _, target in origin.answers()] == ["/live.m3u8"] * 3 + ["/film.m3u8"]


@pytest.mark.parametrize("purged", ["/hls/master.m3u8", "/hls/hd.m3u8", "/hls/b.ts", "/hls/%64.ts"])
def test_a_purge_drops_a_whole_title_and_no_other(proxy, origin, library, purged):
    files = {"master.m3u8": b"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhd.m3u8\n"}
    files |= {"hd.m3u8": playlist("a.ts", "b.ts", "d.ts")}
    files |= {"a.ts": b"old", "b.ts": b"old", "c.ts": b"old"}
    for name, body in files.items():
        publish(library / "hls" / name, body)
        assert proxy.get(f"/hls/{name}").body == body
    for name in "abc":
        publish(library / f"hls/{name}.ts", b"new")
    assert proxy.get(purged, "PURGE").status == 200
    assert [proxy.get(f"/hls/{name}.ts").body for name in "abc"] == [b"new", b"new", b"old"]
    assert proxy.get("/absent", "PURGE").status == 404


def test_only_an_admin_may_purge_or_read_metrics(proxy, spawn, origin, tmp_path):
    proxy.get("/film.mp4")
    assert proxy.get("/film.mp4", "PURGE", X_Forwarded_For="10.0.0.1").status == 403
    assert proxy.get("/film.mp4", "PURGE", Host="rebound.test").status == 421
    (tmp_path / "tokens").write_text(TOKEN)
    guarded = Proxy(spawn, origin.url, f"--admin-token-file={tmp_path}/tokens")
    guarded.get("/film.mp4?viewer=1")
    for headers, status in [({}, 401), ({"Authorization": f"Bearer {TOKEN}"}, 200)]:
        assert guarded.get("/film.mp4", "PURGE", **headers).status == status
        assert guarded.get("/metrics", address=guarded.admin, **headers).status == status
    (tmp_path / "tokens").write_text(TOKEN[::-1])
    guarded.process.child.send_signal(signal.SIGHUP)
    guarded.process.wait_for_line("reloaded")
    assert guarded.get("/film.mp4", "PURGE", **headers).status == 401


def test_no_url_leads_out_of_the_origins_folder(spawn, origin, library, mock):
    publish(library / "secret", b"secret")
    publish(library / "open/film", b"film")
    proxy = Proxy(spawn, f"{origin.url}/open/")
    for target in ["/../secret", "/%2e%2e/secret", "/a/..%2f..%2fsecret"]:
        assert proxy.get(target).status == 400
    elsewhere = mock.url.removeprefix("http://")
    assert proxy.get(f"{mock.url}/film", Host=elsewhere).body == b"film"
    assert proxy.get(f"//{elsewhere}/film").status == 404
    assert mock.requests == []


def test_tls_towards_viewers_and_towards_the_origin(spawn, tmp_path, library):
    write_certificate(tmp_path, "ca")
    write_certificate(tmp_path, "server", "ca")
    ca, cert, key = (tmp_path / name for name in ("ca.pem", "server.pem", "server.key"))
    more = f"ssl_certificate {cert}; ssl_certificate_key {key};"
    url = Nginx(spawn, tmp_path, library, more, listen="ssl").url.replace("http", "https")
    publish(library / "film.mp4", FILM)
    flags = [f"--origin-ca={ca}", f"--tls-cert={cert}", f"--tls-key={key}"]
    proxy = Proxy(spawn, url, *flags, tls=ssl.create_default_context(cafile=ca))
    assert proxy.get("/film.mp4").body == FILM
    refused = Proxy(spawn, url).get("/film.mp4")
    assert refused.status == 502 and b"certificate" in refused.body


def test_the_documented_metrics_and_file_of_options_are_real(spawn, origin, library, tmp_path):
    (config,) = snippets("media.md", "toml")
    (tmp_path / "media.toml").write_text(config, encoding="utf-16")
    publish(library / "film.mp4", FILM)
    proxy = Proxy(spawn, origin.url, f"--config={tmp_path}/media.toml", f"--disk={tmp_path}/disk")
    assert [proxy.get("/film.mp4").body for _ in range(2)] == [FILM] * 2
    text, found = proxy.get("/metrics", address=proxy.admin).body.decode(), proxy.metrics()
    run("promtool", "check", "metrics", input=text)
    named = re.findall(r"\bepg_cache_\w+", (ROOT / "docs/media.md").read_text())
    assert set(named) == set(re.findall(r"# TYPE (\w+)", text))
    assert found["origin_bytes_total"] == found['sent_bytes_total{source="memory"}'] == len(FILM)
    assert found['capacity_bytes{tier="disk"}'] == 500 << 30


def test_a_connection_past_the_limit_is_told_so(spawn, origin, library):
    with (library / "long.mp4").open("wb") as file:
        file.truncate(1 << 30)
    proxy = Proxy(spawn, origin.url, "--max-connections=1")
    with proxy.open("/long.mp4"):
        assert proxy.get("/long.mp4").status == 503


def test_a_mistake_stops_the_start_with_its_cause(tmp_path, proxy):
    (tmp_path / "other").touch()
    origin = "--origin=http://127.0.0.1:1"
    for flags, code, cause in [
        ([], 2, "--origin is needed"),
        (["--origin=video.test"], 2, "http://"),
        ([origin, "--memory=64"], 2, "with a unit"),
        ([origin, f"--disk={tmp_path}"], 2, "go together"),
        ([origin, f"--disk={tmp_path}", "--disk-size=1G"], 4, "holds other files"),
        ([origin, f"--listen={proxy.address}"], 4, "is in use"),
    ]:
        found, message = failure("media", *flags)
        assert found == code and cause in message, message
