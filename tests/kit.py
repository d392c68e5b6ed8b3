"""Helpers that run real processes for the Python tests.

They use the debug builds of the daemon and the clients, which `scripts/test` makes first.
"""

import itertools
import os
import re
import shutil
import socket
import ssl
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import suppress
from functools import partial
from pathlib import Path

import epg_cache

ROOT = Path(__file__).resolve().parents[1]
TARGET = (ROOT / os.environ.get("CARGO_TARGET_DIR", "target")).resolve()
BUILD_DIR = TARGET / "debug"
LIBRARY_ENV = {**os.environ, "LD_LIBRARY_PATH": str(BUILD_DIR)}
# A timeout that is long enough for a busy machine. Only a failing test waits this long.
TIMEOUT = 60
# With these client options, a lease that is never released fails its test instead of expiring.
LONG_TIMEOUTS = {"lease": 60, "wait": 60, "timeout": TIMEOUT, "admin_timeout": TIMEOUT}
# A load of four seconds outlasts these, and even a busy machine renews the lease in time.
SHORT_LEASE = {"lease": 1.5, "wait": 1.5}
# With the default timeout of one second, a client could mistake a busy machine for a dead daemon.
Client = partial(epg_cache.Client, **LONG_TIMEOUTS)
_port_offsets = itertools.count(os.getpid() % 1000 * 211)


def run(*command, timeout=TIMEOUT / 2, **options):
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def write_certificate(folder, name, issuer=None):
    """Writes the certificate NAME.pem and its key NAME.key.

    Without an issuer, the certificate is a CA's. With one, it suits both a server and a client.
    """
    new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
    leaf = f"""-CA {issuer}.pem -CAkey {issuer}.key -addext basicConstraints=CA:FALSE
        -addext subjectAltName=IP:127.0.0.1"""
    subject = f"-subj /CN={name} -keyout {name}.key -out {name}.pem"
    run(*new.split(), *subject.split(), *(leaf.split() if issuer else []), cwd=folder)


def failure(*arguments):
    """Runs an `epg-cache` command that should fail, and returns its exit code and stderr."""
    command = [BUILD_DIR / "epg-cache", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    return done.returncode, done.stderr


def server_program(pattern):
    found = shutil.which(pattern) or max(Path("/usr/sbin").glob(pattern), default=None)
    assert found, f"{pattern} is not installed; run scripts/test"
    return found


def wait_for(probe):
    deadline = time.monotonic() + TIMEOUT / 2
    while not (found := probe()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)
    return found


def snippets(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def check_snippet(code, output):
    """Asserts that a snippet printed the text of its last end-of-line comment."""
    assert output.strip() == re.findall(r"  (?:#|//) (.*)", code)[-1]


def first_snippet(page, language):
    """The first snippet of a page in docs/, which must reach a cache hit within ten lines."""
    code = snippets(page, language)[0]
    assert len(code.splitlines()) <= 10
    return code


def repository(folder):
    """Commits a copy of the working tree to a new git repository, and returns its URL."""
    copy = folder / "repository"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "target", TARGET.name))
    for step in ["init", "add .", "-c user.name=test -c user.email=test@localhost commit -m all"]:
        run("git", *step.split(), cwd=copy)
    return copy.as_uri()


def connect(path):
    def attempt():
        connection = socket.socket(socket.AF_UNIX)
        return connection if connection.connect_ex(str(path)) == 0 else connection.close()

    connection = wait_for(attempt)
    connection.settimeout(TIMEOUT / 2)
    return connection


def free_port():
    """A free port below the ephemeral range, so that no outgoing connection takes it first."""
    for _ in range(20_000):
        port = 10_000 + next(_port_offsets) % 20_000
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


def unshare(*flags):
    return ["unshare", *(["--map-root-user"] if os.geteuid() else []), *flags]


def http_get(path, target):
    """Sends a GET to a server on a Unix socket, and returns the status and the body."""
    with connect(path) as connection:
        connection.sendall(f"GET {target} HTTP/1.0\r\n\r\n".encode())
        head, body = connection.makefile("rb").read().split(b"\r\n\r\n", 1)
    return int(head.split()[1]), body


def scrape(daemon):
    lines = daemon.get("/metrics")[1].splitlines()
    pairs = (line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    return {name.removeprefix("epg_cache_"): float(value) for name, value in pairs}


class Process:
    def __init__(self, folder, *command, **options):
        self._log = folder / f"{Path(command[0]).name}-{time.monotonic_ns()}.log"
        with self._log.open("w") as log:
            self.child = subprocess.Popen(
                list(map(str, command)), stdout=log, stderr=log, **options
            )

    def log(self):
        return self._log.read_text(errors="replace")

    def wait_for_line(self, pattern):
        def search_log():
            has_ended, found = self.child.poll() is not None, re.search(pattern, self.log())
            assert found or not has_ended, self.log()
            return found

        return wait_for(search_log)

    def stop(self):
        self.child.terminate()
        self.child.wait(TIMEOUT)
        print(self.log())


class Daemon:
    def __init__(self, spawn, folder, *flags, program=(BUILD_DIR / "epg-cache",), **options):
        self.unix = f"unix:{folder}/grpc"
        ports = [f"--{name}=127.0.0.1:0" for name in ("listen", "memcached", "http")]
        flags = ["--memory=32M", *ports, "--listen", self.unix, *flags]
        self.process = spawn(*program, "serve", *flags, **options)
        self.http = self.process.wait_for_line(r"probes are on (127\S+)\n")[1]
        self.tcp = self.process.wait_for_line(r"listening on (127\S+)\n")[1]
        self.memcached = self.process.wait_for_line(r"protocol on (127\S+)\n")[1]
        self.process.wait_for_line("listening on unix:")

    def command(self, *words):
        return run(BUILD_DIR / "epg-cache", *words, "--server", self.tcp)

    def get(self, path, token=None, ca=None):
        """Sends a GET to the daemon's HTTP port, and returns the status and the text."""
        request = urllib.request.Request(f"{'https' if ca else 'http'}://{self.http}{path}")
        if token:
            request.add_header("Authorization", f"Bearer {token}")
        tls = urllib.request.HTTPSHandler(context=ca and ssl.create_default_context(cafile=ca))
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({}), tls).open(
                request
            )
        except urllib.error.HTTPError as error:
            response = error
        with response:
            return response.status, response.read().decode()
