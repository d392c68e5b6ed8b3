"""The memcached port, with the clients that backends really use."""

import sqlite3
import sys

import pymemcache
from pymemcache import serde

from kit import Daemon, check_snippet, first_snippet, run, snippets

PHP = r"""
$m = new Memcached();
$m->addServer(...explode(':', $argv[1]));
function same($found, $wanted) {
    if ($found !== $wanted) throw new Exception(var_export([$found, $wanted], true));
}
// php-memcached stores a value's type, and whether it is compressed, in the flags.
$values = ['text' => '频道', 'int' => 7, 'float' => 1.5, 'no' => false, 'rows' => [['a' => null]],
    'long' => str_repeat('programme', 50000)];
same($m->setMulti($values, 900), true);
same($m->getMulti([...array_keys($values), 'absent']), $values);
same([$m->get('absent'), $m->getResultCode()], [false, Memcached::RES_NOTFOUND]);
same([$m->add('int', 1), $m->replace('absent', 1), $m->increment('int', 5)], [false, false, 12]);
$token = $m->get('text', null, Memcached::GET_EXTENDED)['cas'];
same([$m->cas($token, 'text', 'a'), $m->cas($token, 'text', 'b')], [true, false]);
$m->setOption(Memcached::OPT_COMPRESSION, false);
same([$m->append('text', 'z'), $m->touch('text', 5), $m->get('text')], [true, true, 'az']);
same([$m->delete('text'), $m->delete('text')], [true, false]);
same(array_values($m->getVersion()), ['1.6.0']);
same(array_values($m->getStats())[0]['curr_items'], 5);
same([$m->flush(), $m->get('int')], [true, false]);
echo 'done';
"""

PHP_SESSION = """
session_id('viewer');
if (@session_start()) echo $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
"""


def test_memccapable_passes(daemon):
    host, port = daemon.memcached.split(":")
    assert "All tests passed" in run("memccapable", "-a", "-t", 30, "-h", host, "-p", port)


def test_php_memcached_works(daemon):
    assert run("php", "-r", PHP, daemon.memcached) == "done"


def test_php_sessions_work_with_the_setting_that_the_log_recommends(daemon):
    def visit(*settings):
        where = ["-dsession.save_handler=memcached", f"-dsession.save_path={daemon.memcached}"]
        return run("php", *where, *settings, "-r", PHP_SESSION)

    assert visit() == ""
    daemon.process.wait_for_line("memcached.sess_binary_protocol")
    assert [visit("-dmemcached.sess_binary_protocol=Off") for _ in range(3)] == ["1", "2", "3"]


def test_pymemcache_works(daemon):
    client = pymemcache.Client(daemon.memcached, serde=serde.pickle_serde)
    values = {"bytes": b"\r\nEND\r\n", "text": "频道", "int": 7, "rows": [(1, None)] * 300_000}
    client.set_many(values, expire=900)
    assert client.get_many([*values, "absent"]) == values
    assert [client.add("int", 1, noreply=False), client.incr("int", 5)] == [False, 12]
    _, token = client.gets("text")
    assert [client.cas("text", value, token) for value in "ab"] == [True, False]
    assert [client.get("text"), client.touch("text", -1), client.get("text")] == ["a", True, None]
    client.delete_many(["int", "rows"])
    assert client.stats()[b"curr_items"] == 1
    client.flush_all()
    assert client.get("bytes") is None
    client.quit()


def test_nginx_serves_what_a_backend_has_set(daemon, nginx):
    get = nginx(f"set $memcached_key $uri; memcached_pass {daemon.memcached};")
    client = pymemcache.Client(daemon.memcached, default_noreply=False)
    pages = {"/empty": b"", "/grid": b"<table>\r\nEND\r\n", "/guide": bytes(range(256)) * 8000}
    for path, page in pages.items():
        assert get(path)[0] == 404
        client.set(path, page, flags=5)
        assert get(path) == (200, page)
    daemon.command("invalidate", "--all")
    assert get("/grid")[0] == 404


def test_the_docs_rules_and_a_commit_reach_an_unchanged_client(spawn, tmp_path):
    database = sqlite3.connect(tmp_path / "guide.db", isolation_level=None)
    database.execute("CREATE TABLE programme (title)")
    database.execute("CREATE TABLE channel (name)")
    (tmp_path / "config.toml").write_text(snippets("memcached.md", "toml")[0])
    flags = [f"--config={tmp_path}/config.toml", f"--database=sqlite:{tmp_path}/guide.db"]
    daemon = Daemon(spawn, tmp_path, *flags)
    daemon.command("sync")
    client = pymemcache.Client(daemon.memcached)
    client.set_many({"grid:a": "old", "token:a": "kept"})
    assert list(client.get_many(["grid:a", "grid:b"])) == ["grid:a"]

    database.execute("INSERT INTO programme VALUES ('News')")
    daemon.command("sync")
    client.set("grid:b", "old")
    assert client.get_many(["grid:a", "grid:b", "token:a"]) == {"token:a": b"kept"}


def test_the_first_example_in_the_docs_runs(daemon):
    code = first_snippet("memcached.md", "python").replace("127.0.0.1:11211", daemon.memcached)
    check_snippet(code, run(sys.executable, "-c", code))
