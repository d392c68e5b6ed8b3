"""The Prometheus metrics, and the alert rules in packaging/."""

import re
import sqlite3
from pathlib import Path

import pymemcache

from epg_cache import Key
from kit import ROOT, Client, Daemon, run, scrape, wait_for


def test_the_metrics_pass_promtool_and_tell_what_happened(spawn, tmp_path):
    path = tmp_path / 'gui"de\\.db'
    sqlite3.connect(path).execute("CREATE TABLE programme (title)")
    daemon = Daemon(spawn, tmp_path, f"--database=sqlite:{path}")
    cache, key = Client(daemon.tcp), Key(1, 2)
    cache.sync()
    while_loading = {}
    cache.get_or_load(key, lambda: while_loading.update(scrape(daemon)) or "rows")
    assert [cache.get(key), cache.get(key), cache.get(Key(3, 4))] == [b"rows", b"rows", None]
    pymemcache.Client(daemon.memcached).delete("a", noreply=False)
    cache.invalidate(tables=["programme"])

    found = scrape(daemon)
    assert (while_loading["leases"], found["leases"]) == (1, 0)
    expected = {
        'direct_hits_total{func_id="2",page_id="1"}': 2,
        'misses_total{func_id="4",page_id="3"}': 1,
        'payload_bytes{func_id="2",page_id="1"}': 4,
        'call_duration_seconds_count{call="put"}': 1,
        'call_duration_seconds_count{call="memcached_other"}': 1,
        'invalidations_total{source="memcached"}': 1,
        'table_changes_total{table="main.programme"}': 1,
        "memory_capacity_bytes": 32 << 20,
    }
    assert {name: found[name] for name in expected} == expected
    text = daemon.get("/metrics")[1]
    run("promtool", "check", "metrics", input=text)
    for page in ["packaging/alerts.yml", "docs/monitoring.md"]:
        # The metrics from that heading on appear only when their feature is in use.
        always_present = (ROOT / page).read_text().split("### Imports")[0]
        named = set(re.findall(r"\bepg_cache_\w+", always_present))
        assert named and all(f"# TYPE {metric} " in text for metric in named), page

    (health,) = (name for name in found if name.startswith("feed_healthy"))
    assert found[health] == 1
    path.unlink()
    wait_for(lambda: scrape(daemon)[health] == 0)
    assert [daemon.get("/healthz")[0], daemon.get("/readyz")[0]] == [200, 503]


def test_callers_cannot_create_an_unlimited_number_of_series(daemon):
    Client(daemon.tcp, direct=False).get_batch(Key(number, number) for number in range(5000))
    misses = [value for name, value in scrape(daemon).items() if name.startswith("misses_total")]
    assert (len(misses), sum(misses)) == (1025, 5000)


def test_the_alert_rules_pass_promtool_and_fire():
    run("promtool", "check", "rules", ROOT / "packaging/alerts.yml")
    run("promtool", "test", "rules", Path(__file__).with_name("alerts.test.yml"))
