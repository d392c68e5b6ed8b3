"""Helpers that start the video cache, and origins for it that are real, faulty or slow."""

import http.client
import os
import random
import re
import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from kit import BUILD_DIR, TIMEOUT, free_port, server_program, wait_for

CHUNK = 256 << 10
NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
    scgi_temp_path .; log_format short "$status $body_bytes_sent $request_uri";
    server { listen 127.0.0.1:PORT; root ROOT; access_log LOG short; expires 1h; MORE }
}
"""


def noise(size, seed=1):
    return random.Random(seed).randbytes(size)


def disk_bytes(folder):
    total = 0
    for parent, folders, files in os.walk(folder):
        for name in folders + files:
            with suppress(FileNotFoundError):
                total += os.stat(f"{parent}/{name}").st_blocks * 512
    return total


class Nginx:
    def __init__(self, spawn, folder, root, more="", listen=""):
        self.port, self._log = free_port(), folder / f"access-{time.monotonic_ns()}"
        self.url, config = f"http://127.0.0.1:{self.port}", folder / "origin.conf"
        parts = {"PORT": f"{self.port} {listen}", "ROOT": root, "LOG": self._log, "MORE": more}
        config.write_text(re.sub("|".join(parts), lambda match: str(parts[match[0]]), NGINX))
        self.process = spawn(server_program("nginx"), "-p", folder, "-e", "stderr", "-c", config)
        wait_for(self._is_up)

    def _is_up(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def answers(self):
        """Returns the status, the body's size and the target of each response so far."""
        # nginx has one thread, so once it answers this, it has logged every earlier response.
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=TIMEOUT)
        connection.request("HEAD", "/barrier")
        connection.getresponse().close()
        rows = (line.split() for line in self._log.read_text().splitlines())
        return [
            (int(status), int(size), target)
            for status, size, target in rows
            if target != "/barrier"
        ]

    def sent(self):
        return sum(size for _, size, _ in self.answers())


class Mock(ThreadingHTTPServer):
    """An origin that serves `body` at any path.

    `cut` takes the offset at which a response starts, and returns the number of bytes after which
    it breaks off (or stalls, if `stalls` is set), or None to send it whole.
    """

    request_queue_size = 128

    def __init__(self, body):
        super().__init__(("127.0.0.1", 0), MockHandler)
        self.url, self.body, self.requests = f"http://127.0.0.1:{self.server_port}", body, []
        self.headers = {"ETag": '"1"', "Cache-Control": "max-age=3600"}
        self.status, self.takes_ranges, self.shift, self.stalls = None, True, 0, False
        self.cut, self.closing = lambda start: None, threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def handle_error(self, *_):
        """Ignores errors, because the proxy hangs up on responses that it does not want."""

    def stop(self):
        self.closing.set()
        self.shutdown()
        self.server_close()


class MockHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        mock = self.server
        mock.requests.append((self.path, self.headers))
        body, headers, status, start = mock.body, dict(mock.headers), mock.status or 200, 0
        if callable(body):
            status, body = body(self.headers)
        wanted = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        if wanted and mock.takes_ranges and status == 200:
            start = int(wanted[1]) + (mock.shift if int(wanted[1]) else 0)
            end = min(len(body), int(wanted[2] or len(body)) + 1)
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(body)}"
            status, body = 206, body[start:end]
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        cut = mock.cut(start)
        self.wfile.write(body[:cut])
        if cut is not None and cut < len(body):
            self.close_connection = True
            mock.closing.wait(TIMEOUT if mock.stalls else 0)

    def log_message(self, *_):
        pass


class Throttle:
    """A TCP relay to a port. All its traffic shares `rate` bytes per second, with no bursts.

    While `ignores_connections` is set, it accepts new connections and never answers them.
    """

    def __init__(self, port, rate):
        self._port, self._rate, self._lock, self._free_at = port, rate, threading.Lock(), 0
        self.ignores_connections, self._ignored = False, []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def stop(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while client := self._listener.accept()[0]:
                if self.ignores_connections:
                    self._ignored.append(client)
                    continue
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                server = socket.create_connection(("127.0.0.1", self._port))
                for ends in [(client, server), (server, client)]:
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, sink):
        with suppress(OSError), source:
            while data := source.recv(16384):
                with self._lock:
                    # A sleep ends a little late, which must not lower the rate.
                    start = max(self._free_at, time.monotonic() - 0.01)
                    due = self._free_at = start + len(data) / self._rate
                time.sleep(max(0, due - time.monotonic()))
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)


class Proxy:
    def __init__(self, spawn, origin, *flags, prefix=(), tls=None):
        ports = ["--listen=127.0.0.1:0", "--http=127.0.0.1:0"]
        self.process = spawn(
            *prefix, BUILD_DIR / "epg-cache", "media", "--origin", origin, *ports, *flags
        )
        self.admin = self.process.wait_for_line(r"probes are on (127\S+)\n")[1]
        self.address = self.process.wait_for_line(r"listening on (127\S+)\n")[1]
        self.url, self._tls = f"http://{self.address}", tls

    def open(self, target, method="GET", address=None, **headers):
        connection_class = http.client.HTTPSConnection if self._tls else http.client.HTTPConnection
        options = {"context": self._tls} if self._tls else {}
        connection = connection_class(address or self.address, timeout=TIMEOUT, **options)
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method, target, headers={"Connection": "close", **headers})
        return connection.getresponse()

    def get(self, target, method="GET", **headers):
        """`is_whole` is false if the connection was closed before the body's end."""
        with self.open(target, method, **headers) as response:
            try:
                body, is_whole = response.read(), True
            except http.client.IncompleteRead as error:
                body, is_whole = error.partial, False
        return SimpleNamespace(
            status=response.status, headers=response.headers, body=body, is_whole=is_whole
        )

    def metrics(self):
        text = self.get("/metrics", address=self.admin).body.decode()
        found = re.findall(r"^epg_cache_media_(\S+) (\S+)$", text, re.MULTILINE)
        return {name: float(number) for name, number in found}

    def kill(self):
        self.process.child.kill()
        self.process.child.wait()
