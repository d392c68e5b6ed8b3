"""The PHP client: on the command line, from Composer, and under PHP-FPM."""

import getpass
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from epg_cache import Key
from kit import (
    LIBRARY_ENV,
    ROOT,
    SHORT_LEASE,
    Client,
    check_snippet,
    connect,
    first_snippet,
    run,
    server_program,
    snippets,
)

CLASS = ROOT / "client/php/src/Client.php"

PAGE = r"""<?php
require_once 'CLASS';
if (in_array($_GET['end'] ?? '', ['twice', 'fatal'])) register_shutdown_function(fn () => exit);
$cache = new EpgCache\Client('ADDRESS', ['lease' => 60, 'wait' => 60, 'timeout' => 60]);
$value = $cache->getOrLoad(1, 2, $_GET['key'], function () {
    match ($_GET['end'] ?? '') {
        'exit', 'twice' => exit,
        'memory', 'fatal' => str_repeat('x', 1 << 40),
        'time' => set_time_limit(1) && (function () { while (true); })(),
        '' => usleep(20000),
    };
    return $_GET['key'];
});
$threads = array_map('basename', glob('/proc/self/task/*'));
echo json_encode([$value, $cache->status()['reads'], getmypid(), $threads]);
"""


def test_every_call_and_every_mistake(rows_daemon, tmp_path):
    script = Path(__file__).with_name("calls.php")
    assert run("php", script, rows_daemon.tcp, env=LIBRARY_ENV, cwd=tmp_path) == "done"


def test_the_previous_value(daemon, tmp_path):
    script = Path(__file__).with_name("previous.php")
    assert run("php", script, daemon.tcp, env=LIBRARY_ENV, cwd=tmp_path) == "done"


def test_a_long_load_keeps_its_lease(daemon, spawn):
    code = f"""require '{CLASS}';
        $cache = new EpgCache\\Client($argv[1], ['lease' => 1.5, 'max_load' => 60, 'timeout' => 60]);
        $cache->getOrLoad(1, 2, 'a', function () {{ echo 'loading'; sleep(4); return 'PHP'; }});"""
    spawn("php", "-r", code, daemon.tcp, env=LIBRARY_ENV).wait_for_line("loading")
    assert Client(daemon.tcp, **SHORT_LEASE).get_or_load(Key(1, 2, "a"), pytest.fail) == b"PHP"


def test_composer_installs_it_for_the_examples_in_the_docs(rows_daemon, tmp_path):
    def composer(*words):
        home = {"COMPOSER_HOME": str(tmp_path / "home"), "COMPOSER_DISABLE_NETWORK": "1"}
        run("composer", "--no-interaction", *words, cwd=tmp_path, env=os.environ | home)

    composer("validate", "--strict", ROOT / "client/php/composer.json")
    (tmp_path / "composer.json").write_text('{"repositories": {"packagist.org": false}}')
    composer("config", "repositories.epg-cache", "path", ROOT / "client/php")
    composer("require", "epg-cache/client:@dev")
    for code in [first_snippet("php.md", "php"), *snippets("php.md", "php")[1:]]:
        (tmp_path / "example.php").write_text(code.replace("127.0.0.1:7411", rows_daemon.tcp))
        check_snippet(code, run("php", "example.php", cwd=tmp_path, env=LIBRARY_ENV))


@pytest.fixture(
    params=["ffi.enable=true", f"opcache.preload={CLASS}"], ids=["enabled", "preloaded"]
)
def get(request, daemon, spawn, nginx, tmp_path):
    """Returns a function that requests the web page from PHP-FPM, which has two workers."""
    page, config, path = tmp_path / "page.php", tmp_path / "fpm.conf", tmp_path / "fpm"
    page.write_text(PAGE.replace("CLASS", str(CLASS)).replace("ADDRESS", daemon.tcp))
    pool = f"listen = {path}\npm = static\npm.max_children = 2\ncatch_workers_output = yes"
    config.write_text(f"[global]\nerror_log = /proc/self/fd/2\n[pool]\n{pool}\n")
    settings = ["-d", request.param, "-d", f"opcache.preload_user={getpass.getuser()}"]
    spawn(server_program("php-fpm*"), "-FR", "-y", config, *settings, env=LIBRARY_ENV)
    connect(path).close()
    return nginx(f"""
        fastcgi_pass unix:{path}; fastcgi_param SCRIPT_FILENAME {page};
        fastcgi_param REQUEST_METHOD GET; fastcgi_param QUERY_STRING $query_string;""")


def test_a_workers_connection_outlives_its_requests(get, cache):
    keys = [str(number // 10) for number in range(200)]
    with ThreadPoolExecutor(4) as pool:
        pages = [json.loads(body) for _, body in pool.map(lambda key: get(f"/?key={key}"), keys)]
    assert [page[:2] for page in pages] == [[key, "direct"] for key in keys]
    # Each connection has its own thread, so a reconnection would show as a new thread id.
    workers = {(pid, *threads) for _, _, pid, threads in pages}
    assert [len(worker) for worker in workers] == [3, 3]
    assert cache.stats()["total"]["puts"] == 20


def test_a_request_that_ends_inside_a_loader_gives_up_its_lease(get):
    statuses = {"exit": 200, "twice": 200, "memory": 500, "time": 500, "fatal": 500}
    for end, status in statuses.items():
        assert get(f"/?key={end}&end={end}") == (status, b"")
        assert json.loads(get(f"/?key={end}")[1])[0] == end
