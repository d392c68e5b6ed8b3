"""The admin page, in Chromium."""

import json
import sqlite3

import pytest
from playwright.sync_api import Error, expect

from epg_cache import Entry, Key
from kit import TIMEOUT, Client, Daemon

MARKUP = "<img src=x onerror=alert(1)></script>"
NAMES = f"""
function = [{{page-id = 1, func-id = 1, name = "频道"}}, {{page-id = 1, func-id = 2, name = "{MARKUP}"}}]
http-host = "cache.test"
"""
TOKEN = "admin-0123456789abcdef"

expect.set_options(timeout=TIMEOUT * 500)


@pytest.fixture
def daemon(spawn, tmp_path):
    sqlite3.connect(tmp_path / "guide.db").execute("CREATE TABLE programme (title)")
    (tmp_path / "config.toml").write_text(NAMES)
    flags = [f"--config={tmp_path}/config.toml", f"--database=sqlite:{tmp_path}/guide.db"]
    daemon = Daemon(spawn, tmp_path, *flags)
    cache = Client(daemon.tcp)
    cache.sync()
    for func, size, reads in [(1, 100, 10), (2, 3 << 20, 2), (10, 2000, 4)]:
        for _ in range(reads):
            cache.get_or_load(Key(1, func), lambda size=size: Entry(bytes(size)))
    return daemon


def test_the_page_shows_the_cache_and_stays_current_until_the_daemon_stops(page, daemon, tmp_path):
    requests = []
    page.on("request", lambda request: requests.append((request.method, request.url)))
    page.goto(f"http://{daemon.http}/")
    expect(page.locator("#verdict")).to_have_text("Working, and up to date with the database")
    expect(page.locator("#ratio")).to_have_text("81.2%")
    expect(page.locator("#used")).to_have_text("3 MiB")
    expect(page.locator("#rate-chart .curve")).to_have_count(1)
    used = page.locator("#map i").evaluate_all("all => all.map(cell => cell.style.cssText)")
    assert sum("100%" in style for style in used) / len(used) == pytest.approx(3 / 31.4, abs=0.005)

    Client(daemon.tcp).invalidate(tags=[MARKUP])
    latest = page.locator("#invalidations li").first
    expect(latest).to_contain_text(f"tag {MARKUP}")
    expect(latest).to_contain_text("a call from 127.0.0.1")
    sqlite3.connect(tmp_path / "guide.db", isolation_level=None).execute("DROP TABLE programme")
    expect(latest).to_contain_text("a change in sqlite:")
    assert page.locator("img").count() == 0

    (tmp_path / "guide.db").unlink()
    expect(page.locator("#verdict")).to_have_text("Not up to date with the database")
    expect(page.locator("#feeds .bad")).to_contain_text("guide.db")
    daemon.process.stop()
    expect(page.locator("#verdict")).to_contain_text("No answer from the daemon since")
    assert all(
        method == "GET" and url.startswith(f"http://{daemon.http}/") for method, url in requests
    )


def test_the_functions_have_their_names_and_sort_by_any_column(page, daemon):
    page.goto(f"http://{daemon.http}/")
    names, rows = ["1/1频道", f"1/2{MARKUP}", "1/10"], page.locator("#functions tbody th")
    expect(rows).to_have_text([names[index] for index in (0, 2, 1)])
    for column, order in [("Memory", "120"), ("Memory", "021"), ("Page/function", "012")]:
        page.get_by_role("button", name=column).click()
        expect(rows).to_have_text([names[int(digit)] for digit in order])


def test_the_page_and_stats_advise_on_memory_size_and_on_what_is_not_worth_caching(
    page, spawn, tmp_path
):
    daemon = Daemon(spawn, tmp_path, "--policy=adaptive")
    cache = Client(daemon.tcp)
    page.goto(f"http://{daemon.http}/")
    expect(page.locator("#advice")).to_contain_text("Too little traffic to tell")
    assert "Too little traffic to tell" in daemon.command("stats")
    for number in range(200):
        for func in [1, 2]:
            cache.put(Key(1, func, str(number)), b"rows")
        for _ in range(50):
            assert cache.get(Key(1, 1, str(number))) == b"rows"
    cache.invalidate_all()

    advice = "8 MiB would hit as often as your 32 MiB."
    expect(page.locator("#advice")).to_contain_text(advice)
    expect(page.locator("#sizing-note")).to_contain_text("the policy adaptive")
    expect(page.locator("#sizes li")).to_have_count(9)
    expect(page.locator("#sizes .own")).to_contain_text("32 MiB now")
    marked = page.locator("#functions tr", has_text="not worth caching")
    expect(marked.locator("th")).to_have_text(["1/2"])
    text = daemon.command("stats")
    assert advice in text and "the policy adaptive" in text and "now     32 MiB   0.0%" in text
    assert "func 2 is not worth caching" in text and "func 1 is not" not in text
    stats = json.loads(daemon.command("stats", "--json"))
    assert stats["sizing"]["curve"][8] == {"memory_bytes": 128 << 20, "miss_ratio": 0}
    assert cache.stats()["sizing"] == stats["sizing"]
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate("() => document.documentElement.scrollWidth") <= 360


def test_the_page_fits_a_phone_and_follows_the_colour_scheme(page, daemon):
    page.set_viewport_size({"width": 360, "height": 740})
    Client(daemon.tcp).invalidate(tags=["w" * 255])
    page.goto(f"http://{daemon.http}/")
    expect(page.locator("#invalidations")).to_contain_text("www")
    assert page.evaluate("() => document.documentElement.scrollWidth") == 360
    for scheme, colour in [("light", "rgb(244, 245, 247)"), ("dark", "rgb(15, 18, 22)")]:
        page.emulate_media(color_scheme=scheme)
        expect(page.locator("body")).to_have_css("background-color", colour)


def test_a_page_from_another_site_cannot_read_the_admin_page(page, daemon):
    port, read = daemon.http.split(":")[1], "url => fetch(url).then(response => response.status)"
    # Load the other site's web page, first at its own address and then with its host name pointed
    # at the daemon (DNS rebinding).
    page.route("**/other", lambda route: route.fulfill(content_type="text/html", body="<p>"))
    page.goto("http://localhost:1234/other")
    with pytest.raises(Error, match="Failed to fetch"):
        page.evaluate(read, f"http://{daemon.http}/overview.json")
    page.goto(f"http://rebound.test:{port}/")
    expect(page.locator("#verdict")).to_contain_text("--http-host")
    assert [page.evaluate(read, path) for path in ("/overview.json", "/metrics")] == [421, 421]
    page.goto(f"http://cache.test:{port}/")
    expect(page.locator("#verdict")).to_contain_text("Working")


def test_the_page_asks_for_a_token_if_the_daemon_wants_one(page, spawn, tmp_path):
    (tmp_path / "tokens").write_text(TOKEN)
    daemon = Daemon(spawn, tmp_path, f"--admin-token-file={tmp_path}/tokens")
    page.goto(f"http://{daemon.http}/")
    for token, verdict in [("wrong", "does not know this token"), (TOKEN, "follows no database")]:
        expect(page.locator("main")).to_be_hidden()
        page.get_by_label("An admin's token").fill(token)
        page.keyboard.press("Enter")
        expect(page.locator("#verdict")).to_contain_text(verdict)
    page.reload()
    expect(page.locator("main")).to_be_visible()


def test_the_page_lists_the_fleet_and_says_when_redis_is_gone(page, fleet, redis):
    shown, busy, killed = fleet
    cache = Client(busy.tcp)
    for _ in range(4):
        cache.get_or_load(Key(1, 1), lambda: b"rows")
    page.goto(f"http://{shown.http}/")
    expect(page.locator("#verdict")).to_have_text("Working, and up to date with the fleet")
    rows = page.locator("#members tbody tr")
    expect(rows.filter(has_text=shown.tcp)).to_contain_text("this one")
    expect(rows.filter(has_text=busy.tcp)).to_contain_text("75%")

    cache.invalidate(tags=[MARKUP])
    latest = page.locator("#invalidations li").first
    expect(latest).to_contain_text(f"tag {MARKUP}")
    expect(latest).to_contain_text(busy.tcp)
    killed.process.child.kill()
    expect(page.locator("#fleet-note")).to_have_text("3 members, 1 silent")
    expect(rows.first).to_contain_text(killed.tcp)

    redis.stop()
    expect(page.locator("#verdict")).to_have_text("Not up to date with the fleet")
    expect(page.locator("#fleet-note")).to_contain_text("cannot list the members")
    assert shown.get("/readyz")[0] == 503
    assert 'epg_cache_feed_healthy{feed="fleet default at redis://' in shown.get("/metrics")[1]
