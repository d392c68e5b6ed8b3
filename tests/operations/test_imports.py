"""What `stats`, the metrics and the admin page say of imports, scans and previous values."""

import json
import re
import sqlite3
import threading
import time

import grpc
import pytest
from playwright.sync_api import expect

from epg_cache import Entry, Key, Rows
from kit import BUILD_DIR, ROOT, TIMEOUT, Client, Daemon, run, scrape, wait_for

# A table's name is any text.
ODD = "<img src=x onerror=alert(1)>\x1b[2J\\" + "w" * 30
CONFIG = f"""
[[table]]
name = "programme"
scope-columns = ["channel"]
compare = true

[[table]]
name = {json.dumps(f'"{ODD}"')}
compare = true
"""
SCHEMA = f"""
PRAGMA journal_mode = wal;
CREATE TABLE programme (channel INTEGER, title TEXT);
CREATE TABLE "{ODD}" (name TEXT);
INSERT INTO "{ODD}" VALUES ('a');
"""
CHANNELS = range(10)

expect.set_options(timeout=TIMEOUT * 500)


class Site:
    """A guide in SQLite, and a daemon that holds an entry for each channel."""

    def __init__(self, spawn, folder, config):
        self.database = sqlite3.connect(folder / "guide.db", check_same_thread=False)
        self.database.executescript(SCHEMA)
        self.import_guide(renamed=0)
        (folder / "config.toml").write_text(config)
        flags = [f"--config={folder}/config.toml", f"--database=sqlite:{folder}/guide.db"]
        run(BUILD_DIR / "epg-cache", "hook", "install", *flags)
        self.daemon = Daemon(spawn, folder, *flags)
        self.cache = Client(self.daemon.tcp)
        self.cache.sync()
        if "compare" in config:
            wait_for(lambda: self.stats()["feeds"][0]["scans"] >= 2)
        for channel in CHANNELS:
            entry = Entry(b"rows", rows=Rows("programme", channel=channel))
            self.cache.get_or_load(Key(1, 2, str(channel)), lambda entry=entry: entry)
        self.cache.get_or_load(Key(1, 3), lambda: Entry(b"names", tables=[f'"{ODD}"']))
        wait_for(lambda: self.stats()["total"]["entries"] == len(CHANNELS) + 1)
        self.cache.sync()

    def import_guide(self, renamed):
        rows = [(channel, "new" if channel < renamed else "old") for channel in CHANNELS]
        with self.database:
            self.database.execute("DELETE FROM programme")
            self.database.executemany("INSERT INTO programme VALUES (?, ?)", rows)

    def rewrite_odd_table(self):
        with self.database:
            self.database.execute(f'UPDATE "{ODD}" SET name = name')

    def stats(self):
        return json.loads(self.daemon.command("stats", "--json"))

    def wait_for_imports(self, *expected):
        """Waits until the imports, the newest first, have kept and dropped this many entries."""

        def verdicts():
            fields = ["kept_entries", "dropped_entries", "waiting_entries"]
            return [tuple(row[field] for field in fields) for row in self.stats()["imports"]]

        wait_for(lambda: verdicts() == [(kept, dropped, 0) for kept, dropped in expected])


@pytest.fixture
def site(spawn, tmp_path):
    return Site(spawn, tmp_path, CONFIG)


def test_stats_and_the_page_show_what_an_import_kept_and_dropped(site, page):
    page.goto(f"http://{site.daemon.http}/")
    expect(page.locator("#feeds")).to_contain_text(re.compile(r"\d+ scans took \d+ m?s"))
    expect(page.locator("#imports")).to_be_hidden()
    site.import_guide(renamed=3)
    site.wait_for_imports((7, 3))

    stats, text = site.stats(), site.daemon.command("stats")
    assert stats["imports"][0]["started_unix_ms"] / 1000 == pytest.approx(time.time(), abs=TIMEOUT)
    assert (stats["total"]["revalidated"], stats["tables"][0]["kept_entries"]) == (7, 7)
    for pattern in [
        r"scans +\d+ of compared tables, .+ in total",
        r" invalidated +revalidated\n +1 +2 .* 7",
        r" refused puts +kept entries\n main.programme +1 +\d +0 +7",
        r" import into +started +kept +dropped +waiting\n main.programme +20\S+Z +7 +3 +0",
    ]:
        assert re.search(pattern + "\n", text), text

    expect(page.locator("#imports tbody th")).to_contain_text("main.programme")
    expect(page.locator("#imports td")).to_have_text(["70%", "7", "3", "0"])
    # The table's own count has a dropped entry only once it is freed or replaced.
    for channel in range(3):
        site.cache.put(Key(1, 2, str(channel)), b"new rows")
    expect(page.locator("#compared td")).to_have_text(["70%", "7", "3"])
    page.get_by_role("button", name="Revalidated").click()
    titles = page.locator("#functions thead th:visible").all_inner_texts()
    first_row = page.locator("#functions tbody tr").first.locator("th, td").all_inner_texts()
    assert dict(zip(titles, first_row, strict=True))["Revalidated"] == "7"


def test_the_metrics_have_counters_for_each_table_and_gauges_for_its_latest_import(site):
    assert scrape(site.daemon)['revalidated_total{func_id="2",page_id="1"}'] == 0
    site.import_guide(renamed=3)
    site.wait_for_imports((7, 3))
    first = scrape(site.daemon)
    # Changes count as one import until the table has been quiet for five seconds.
    time.sleep(6)
    site.import_guide(renamed=5)
    site.wait_for_imports((5, 2), (7, 3))

    found, table = scrape(site.daemon), '{table="main.programme"}'
    expected = {
        f"table_kept_entries_total{table}": 12,
        f"last_import_kept_entries{table}": 5,
        f"last_import_dropped_entries{table}": 2,
        f"last_import_waiting_entries{table}": 0,
        'revalidated_total{func_id="2",page_id="1"}': 12,
    }
    assert {name: found[name] for name in expected} == expected
    assert found.keys() == first.keys()
    (scans,) = (name for name in found if name.startswith("feed_scans_total"))
    for name in [scans, scans.replace("scans", "scan_seconds")]:
        assert found[name] > first[name] > 0
    started = found[f"last_import_start_time_seconds{table}"]
    assert started == site.stats()["imports"][0]["started_unix_ms"] / 1000

    text = site.daemon.get("/metrics")[1]
    run("promtool", "check", "metrics", input=text)
    section = (ROOT / "docs/monitoring.md").read_text().split("### Imports")[1].split("###")[0]
    named = re.findall(r"\bepg_cache_\w+", section)
    assert named and all(f"# TYPE {metric} " in text for metric in named)


def test_entries_are_shown_as_waiting_while_the_commits_go_on(site, page):
    has_ended = threading.Event()

    def keep_importing():
        while not has_ended.wait(0.005):
            site.import_guide(renamed=0)

    importer = threading.Thread(target=keep_importing)
    importer.start()
    try:
        gauge = 'last_import_waiting_entries{table="main.programme"}'
        wait_for(lambda: scrape(site.daemon).get(gauge) == 10)
        wait_for(lambda: re.search(r"Z +\d+ +0 +10\n", site.daemon.command("stats")))
        page.goto(f"http://{site.daemon.http}/")
        expect(page.locator("#imports .waiting")).to_have_text("10")
    finally:
        has_ended.set()
        importer.join()
    expect(page.locator("#imports .waiting")).to_have_count(0)


def test_a_tables_name_stays_text_and_fits_a_phone(site, page):
    site.rewrite_odd_table()
    site.wait_for_imports((1, 0))
    text = site.daemon.command("stats")
    assert text.count("alert(1)>?[2") == 2 and "\x1b" not in text
    run("promtool", "check", "metrics", input=site.daemon.get("/metrics")[1])

    page.set_viewport_size({"width": 360, "height": 740})
    page.goto(f"http://{site.daemon.http}/")
    for card in ["#imports", "#compared"]:
        expect(page.locator(f"{card} tbody th")).to_contain_text("<img src=x onerror=alert(1)>")
        scroller = page.locator(f"{card} .scroller")
        assert scroller.evaluate("box => box.scrollWidth <= box.clientWidth")
    assert page.locator("img").count() == 0
    assert page.evaluate("() => document.documentElement.scrollWidth") == 360


def test_nothing_of_this_is_shown_if_no_table_is_compared(spawn, tmp_path, page):
    site = Site(spawn, tmp_path, '[[table]]\nname = "programme"\nscope-columns = ["channel"]')
    site.import_guide(renamed=3)
    wait_for(lambda: site.stats()["total"]["invalidated"] == len(CHANNELS))
    page.goto(f"http://{site.daemon.http}/")
    expect(page.locator("#invalidations")).to_contain_text("programme")
    shown = [site.daemon.command("stats"), site.daemon.get("/metrics")[1], page.inner_text("main")]
    for text in shown:
        text = text.replace(str(tmp_path), "").lower()
        assert not re.findall("import|kept|scan|revalidated|previous|compared", text)


def test_previous_values_are_shown_apart_from_hits(daemon, page, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "proto")
    pb, service = grpc.protos_and_services("cache.proto")
    with grpc.insecure_channel(daemon.tcp) as channel:
        stub, key = service.CacheStub(channel), pb.Key(page_id=1, func_id=2)
        stub.Put(pb.PutRequest(key=key, value=b"old", ttl_ms=100, grace_ms=600_000))
        wait_for(lambda: stub.Get(pb.GetRequest(key=key)).HasField("miss"))
        hits = stub.Stats(pb.StatsRequest()).total.hits
        for _ in range(3):
            assert stub.Get(pb.GetRequest(key=key, accept_previous=True)).miss.previous == b"old"

    assert re.search(r" invalidated +previous\n +1 +2 .* 3\n", daemon.command("stats"))
    found, labels = scrape(daemon), '{func_id="2",page_id="1"}'
    assert (found[f"previous_values_total{labels}"], found[f"hits_total{labels}"]) == (3, hits)
    page.goto(f"http://{daemon.http}/")
    expect(page.get_by_role("button", name="Previous")).to_be_visible()
    titles = page.locator("#functions thead th:visible").all_inner_texts()
    cells = page.locator("#functions tbody tr > *").all_inner_texts()
    assert dict(zip(titles, cells, strict=True))["Previous"] == "3"
