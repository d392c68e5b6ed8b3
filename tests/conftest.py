"""Fixtures for all the Python tests. Each process that one starts is stopped afterwards."""

import shutil
from contextlib import ExitStack

import pytest
from playwright.sync_api import sync_playwright

from kit import Client, Daemon, Process, free_port, http_get, server_program
from video import CHUNK, Mock, Nginx, noise

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
    access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    server { listen unix:SOCKET; location / { LOCATION } }
}
"""

ROWS_CONFIG = """
[[table]]
name = "programme"
scope-columns = ["channel_id"]
time-columns = ["start", "stop"]
time-step = "1h"

[[table]]
name = "odd"
scope-columns = ["during", "table", '"a b"']
"""


@pytest.fixture
def spawn(tmp_path):
    with ExitStack() as stack:

        def spawn(*command, **options):
            process = Process(tmp_path, *command, **options)
            stack.callback(process.stop)
            return process

        yield spawn


@pytest.fixture(scope="module")
def browser():
    # Every host name resolves to this host, as it would after DNS rebinding.
    flags = ["--host-resolver-rules=MAP * 127.0.0.1", "--no-proxy-server", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)


@pytest.fixture
def daemon(spawn, tmp_path):
    return Daemon(spawn, tmp_path)


@pytest.fixture
def rows_daemon(spawn, tmp_path):
    """A daemon that lets entries and invalidations name rows."""
    (tmp_path / "rows.toml").write_text(ROWS_CONFIG)
    return Daemon(spawn, tmp_path, f"--config={tmp_path}/rows.toml")


@pytest.fixture
def cache(daemon):
    return Client(daemon.tcp)


@pytest.fixture
def redis(spawn, tmp_path):
    port = free_port()
    flags = ["--bind", "127.0.0.1", "--port", port, "--save", ""]
    redis = spawn("redis-server", *flags, cwd=tmp_path)
    redis.wait_for_line("Ready to accept")
    redis.url = f"redis://127.0.0.1:{port}"
    return redis


@pytest.fixture
def fleet(spawn, tmp_path_factory, redis):
    return [
        Daemon(spawn, tmp_path_factory.mktemp("member"), "--fleet", redis.url) for _ in range(3)
    ]


@pytest.fixture
def library(tmp_path):
    (tmp_path / "library").mkdir()
    return tmp_path / "library"


@pytest.fixture
def origin(spawn, tmp_path, library):
    return Nginx(spawn, tmp_path, library)


@pytest.fixture
def mock():
    mock = Mock(noise(5 * CHUNK + 1000))
    yield mock
    mock.stop()


@pytest.fixture
def nginx(spawn, tmp_path):
    """Starts nginx with one location, and returns a function that gets a web page from it."""

    def start(location):
        path, config = tmp_path / "nginx", tmp_path / "nginx.conf"
        config.write_text(NGINX.replace("SOCKET", str(path)).replace("LOCATION", location))
        spawn(server_program("nginx"), "-p", tmp_path, "-e", "stderr", "-c", config)
        return lambda target: http_get(path, target)

    return start
