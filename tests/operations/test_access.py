"""Access control: tokens, TLS and Unix users, with every client."""

import json
import os
import shutil
import signal
import ssl
import tempfile
import urllib.error
from contextlib import suppress
from pathlib import Path

import grpc
import pytest

import epg_cache
from epg_cache import InvalidError, Key, RefusedError, UnavailableError
from kit import (
    BUILD_DIR,
    LIBRARY_ENV,
    ROOT,
    TIMEOUT,
    Client,
    Daemon,
    failure,
    run,
    unshare,
    wait_for,
    write_certificate,
)
from video import Throttle

KEY = Key(1, 2, "a")
TOKENS = {role: f"{role}+0123456789/abcdef==" for role in ("backend", "sync", "admin")}


def reload(daemon, outcome="reloaded"):
    before = daemon.process.log().count(outcome)
    daemon.process.child.send_signal(signal.SIGHUP)
    wait_for(lambda: daemon.process.log().count(outcome) > before)


@pytest.fixture
def token_flags(tmp_path):
    for role, token in TOKENS.items():
        (tmp_path / role).write_text(f"# {role}\r\n{token}\r\n", encoding="utf-16")
    return [f"--{role}-token-file={tmp_path / role}" for role in TOKENS]


@pytest.fixture
def tls_flags(tmp_path):
    for name, issuer in [("ca", None), ("server", "ca"), ("client", "ca"), ("stranger", None)]:
        write_certificate(tmp_path, name, issuer)
    return [f"--tls-cert={tmp_path}/server.pem", f"--tls-key={tmp_path}/server.key"]


def test_each_role_may_make_its_own_calls_and_no_others(spawn, tmp_path, token_flags):
    daemon = Daemon(spawn, tmp_path, *token_flags, env={"RUST_LOG": "trace"})
    backend = {"Get", "BatchGet", "Put", "Release", "Pipeline", "NewTicket", "Attach"}
    sync = {"Invalidate", "InvalidateAll", "Sync"}
    everything = backend | sync | {"Stats"}

    def code(channel, method, token):
        metadata = [("authorization", f"Bearer {token}")] if token else []
        try:
            list(channel.unary_stream(method)(b"", metadata=metadata, timeout=TIMEOUT))
        except grpc.RpcError as error:
            return error.code().name

    for token, allowed, refusal, status in [
        (None, set(), "UNAUTHENTICATED", 401),
        (TOKENS["admin"][:-1], set(), "UNAUTHENTICATED", 401),
        (TOKENS["backend"], backend, "PERMISSION_DENIED", 403),
        (TOKENS["sync"], sync, "PERMISSION_DENIED", 403),
        (TOKENS["admin"], everything, "UNAUTHENTICATED", 200),
    ]:
        for address in (daemon.tcp, daemon.unix):
            with grpc.insecure_channel(address) as channel:
                codes = {
                    method: code(channel, f"/epgcache.v1.Cache/{method}", token)
                    for method in everything
                }
                assert {method for method in everything if codes[method] != refusal} == allowed
                assert {codes[method] for method in allowed} <= {None, "INVALID_ARGUMENT"}
                assert code(channel, "/grpc.health.v1.Health/Check", token) is None
        paths = ["/metrics", "/overview.json", "/healthz", "/readyz"]
        assert [daemon.get(path, token)[0] for path in paths] == [status, status, 200, 200]
    assert "0123456789" not in daemon.process.log()


def test_a_refused_client_says_why_and_falls_back_to_its_loader(
    spawn, tmp_path, token_flags, caplog
):
    daemon = Daemon(spawn, tmp_path, *token_flags)
    Client(daemon.tcp, token=TOKENS["sync"]).invalidate_all()
    assert caplog.text == ""
    cache = Client(daemon.tcp)
    assert [cache.get_or_load(KEY, lambda: "rows") for _ in range(3)] == [b"rows"] * 3
    assert caplog.text.count("wants a token") == 1
    with pytest.raises(RefusedError, match="wants a token"):
        cache.get(KEY)
    with pytest.raises(InvalidError, match="absent"):
        Client(daemon.tcp, token_file=tmp_path / "absent")
    code, message = failure("stats", "--server", daemon.tcp, "--token-file", tmp_path / "sync")
    assert (code, "an admin's token" in message) == (4, True)


def test_every_client_can_present_a_token_a_ca_and_a_certificate(
    spawn, tmp_path, token_flags, tls_flags
):
    daemon = Daemon(spawn, tmp_path, *token_flags, *tls_flags, f"--tls-client-ca={tmp_path}/ca.pem")
    files = {"ca_file": "ca.pem", "cert_file": "client.pem", "key_file": "client.key"}
    tls = {option: str(tmp_path / name) for option, name in files.items()}
    cache, large = Client(daemon.tcp, token=TOKENS["backend"], **tls), os.urandom(3 << 20)
    cache.put(KEY, "rows")
    cache.put(Key(1, 3), large)
    assert cache.status().reads == "direct"
    assert Client(daemon.tcp, token=TOKENS["admin"], direct=False, **tls).get(Key(1, 3)) == large

    flags = [f"--{option.replace('_', '-')}={path}" for option, path in tls.items()]
    assert daemon.command("get", 1, 2, "a", f"--token-file={tmp_path}/backend", *flags) == "rows"
    by_variable = {"EPG_CACHE_TOKEN": TOKENS["sync"]}
    run(BUILD_DIR / "epg-cache", "sync", f"--server={daemon.unix}", env=by_variable)
    php = "require $argv[1]; echo (new EpgCache\\Client($argv[2], json_decode($argv[3], true)))"
    options = json.dumps({"token": TOKENS["backend"], **tls})
    arguments = [ROOT / "client/php/src/Client.php", daemon.tcp, options]
    assert run("php", "-r", php + "->get(1, 2, 'a');", *arguments, env=LIBRARY_ENV) == "rows"
    assert daemon.get("/metrics", TOKENS["admin"], tmp_path / "ca.pem")[0] == 200
    assert daemon.get("/metrics") == (400, "This port speaks TLS. Use https://.\n")

    stranger = {"cert_file": tmp_path / "stranger.pem", "key_file": tmp_path / "stranger.key"}
    no_certificate, wrong_ca = {"ca_file": tls["ca_file"]}, {"ca_file": stranger["cert_file"]}
    for tls_options in [{}, no_certificate, tls | stranger, tls | wrong_ca]:
        with pytest.raises(UnavailableError):
            Client(daemon.tcp, token=TOKENS["admin"], **tls_options).invalidate_all()
    assert cache.get(KEY) == b"rows"
    assert "TLS with 127.0.0.1 failed" in daemon.process.log()


def test_a_reload_changes_the_tokens_and_keeps_the_cache(spawn, tmp_path, token_flags):
    daemon, file = Daemon(spawn, tmp_path, *token_flags), tmp_path / "backend"
    fixed = Client(daemon.tcp, token=TOKENS["backend"])
    following = Client(daemon.tcp, token_file=file)
    fixed.put(KEY, "rows")
    for damaged in ["", "tooshort"]:
        file.write_text(damaged)
        reload(daemon, "keeping the old")
        assert Client(daemon.tcp, token=TOKENS["backend"]).get(KEY) == b"rows"
        assert Client(daemon.tcp).status().reads == "unavailable"
    assert "tooshort" not in daemon.process.log()

    file.write_text("another-0123456789abcdef")
    reload(daemon)
    wait_for(lambda: "does not know this token" in fixed.status().reason)
    wait_for(lambda: following.status().reads == "direct" and following.get(KEY) == b"rows")


def test_a_client_that_stays_connected_rereads_its_token_and_ca_files(
    spawn, tmp_path, token_flags, tls_flags
):
    daemon = Daemon(spawn, tmp_path, *token_flags, *tls_flags)
    job = Client(daemon.tcp, token_file=tmp_path / "sync", ca_file=tmp_path / "ca.pem")
    admin = Client(daemon.tcp, token=TOKENS["admin"], ca_file=tmp_path / "ca.pem")
    admin.put(KEY, "rows")
    job.sync()
    (tmp_path / "sync").write_text("another-0123456789abcdef")
    write_certificate(tmp_path, "ca")
    write_certificate(tmp_path, "server", "ca")
    reload(daemon)
    job.sync()
    admin.invalidate_all()
    assert admin.get(KEY) is None


def test_a_handshake_that_hangs_does_not_block_later_invalidations(spawn, tmp_path, tls_flags):
    relay = Throttle(int(Daemon(spawn, tmp_path, *tls_flags).tcp.split(":")[1]), 1e9)
    job = Client(
        relay.url.removeprefix("http://"), ca_file=tmp_path / "ca.pem", timeout=1, admin_timeout=2
    )

    def invalidates():
        with suppress(UnavailableError):
            return job.invalidate_all() is None

    wait_for(lambda: job.status().reads == "direct")
    relay.ignores_connections = True
    assert not invalidates()
    relay.ignores_connections = False
    wait_for(invalidates)
    relay.stop()


def test_callers_with_no_token_cannot_use_up_the_call_slots_of_others(spawn, tmp_path, token_flags):
    daemon = Daemon(spawn, tmp_path, *token_flags)
    own_connection = [("grpc.use_local_subchannel_pool", 1)]
    watches = []
    with pytest.raises(grpc.RpcError, match="too many calls"):
        for _ in range(10):
            channel = grpc.insecure_channel(daemon.tcp, own_connection)
            for _ in range(200):
                watches.append(channel.unary_stream("/grpc.health.v1.Health/Watch")(b""))
                next(watches[-1])
    assert Client(daemon.tcp, token=TOKENS["backend"]).status().reads == "direct"


def test_a_reload_changes_the_certificates_and_keeps_the_cache(spawn, tmp_path, tls_flags):
    ca = tmp_path / "ca.pem"
    daemon = Daemon(spawn, tmp_path, *tls_flags, f"--tls-client-ca={ca}")
    old_ca = shutil.copy(ca, tmp_path / "old.pem")
    both = tmp_path / "both.pem"
    both.write_text((tmp_path / "client.key").read_text() + (tmp_path / "client.pem").read_text())
    fixed = Client(daemon.tcp, ca_file=old_ca, cert_file=both)
    following = Client(
        daemon.tcp, ca_file=ca, cert_file=tmp_path / "client.pem", key_file=tmp_path / "client.key"
    )
    fixed.put(KEY, "rows")
    assert following.get(KEY) == b"rows"

    for name, issuer in [("ca", None), ("server", "ca"), ("client", "ca")]:
        write_certificate(tmp_path, name, issuer)
    reload(daemon)
    wait_for(lambda: "certificate" in fixed.status().reason)
    wait_for(lambda: following.get(KEY) == b"rows")
    assert daemon.get("/healthz", ca=ca)[0] == 200
    with pytest.raises(urllib.error.URLError) as refusal:
        daemon.get("/healthz", ca=old_ca)
    assert isinstance(refusal.value.reason, ssl.SSLCertVerificationError)


def test_no_port_is_opened_to_a_network_by_mistake(spawn, tmp_path, token_flags, tls_flags):
    client_ca = f"--tls-client-ca={tmp_path}/ca.pem"
    for port, guards, starts in [
        ("listen", [], False),
        ("listen", tls_flags, False),
        ("listen", token_flags, True),
        ("listen", [*tls_flags, client_ca], True),
        ("http", [*tls_flags, client_ca], False),
        ("http", token_flags, True),
        ("memcached", [*token_flags, *tls_flags], False),
    ]:
        ports = {"listen": f"unix:{tmp_path}/grpc", "http": "off", port: "0.0.0.0:0"}
        flags = ["serve", "--memory=4M", *guards, *(f"--{name}={ports[name]}" for name in ports)]
        if not starts:
            code, message = failure(*flags)
            assert (code, "--insecure" in message) == (2, True)
            flags.append("--insecure")
        # Run the daemon in an empty network namespace, so that nobody else can reach its port.
        process = spawn(*unshare("--net"), BUILD_DIR / "epg-cache", *flags)
        process.wait_for_line("listening on")
        process.stop()


def test_a_bad_file_stops_the_start_and_is_named(tmp_path, tls_flags):
    for flags, cause in [
        ([tls_flags[0]], "--tls-key"),
        ([tls_flags[0], f"--tls-key={tmp_path}/client.key"], "does not go with"),
        ([tls_flags[0], f"--tls-key={tmp_path}/ca.pem"], "no unencrypted private key"),
        ([*tls_flags, f"--tls-client-ca={tmp_path}/ca.key"], "no certificates"),
        ([f"--admin-token-file={tmp_path}/ca.key"], "line 1 is no token"),
        ([f"--sync-token-file={tmp_path}/absent"], "absent"),
    ]:
        code, message = failure("serve", *flags)
        assert (code, cause in message) == (2, True), message


READER_SCRIPT = """
import os, socket, sys, epg_cache
cache = epg_cache.Client(sys.argv[1])
print(cache.get(epg_cache.Key(1, 2, "a")), cache.status().reads, end=" ")
print(*(os.access(sys.argv[2], mode) for mode in (os.R_OK, os.W_OK)), end=" ")
print(socket.socket(socket.AF_UNIX).connect_ex(sys.argv[3]) == 0)
"""


def uid_of(path):
    # The segment of another test's daemon may disappear at any moment.
    with suppress(FileNotFoundError):
        return path.stat().st_uid


@pytest.mark.parametrize("has_group", [False, True])
def test_only_the_group_can_read_the_arena_and_nobody_can_write_it(spawn, has_group):
    def user(uid, groups):
        become = ["setpriv", f"--reuid={uid}", f"--regid={uid}", f"--groups={groups}"]
        return become if os.geteuid() == 0 else ["sudo", "-n", *become]

    with tempfile.TemporaryDirectory() as name:
        # Other users may not be able to reach the checkout.
        folder = Path(name)
        shutil.copytree(Path(epg_cache.__file__).parent, folder / "epg_cache")
        program = shutil.copy(BUILD_DIR / "epg-cache", folder)
        run("chmod", "-R", "a+rwX", folder)
        flags = ["--group=54320"] if has_group else []
        # The daemon gets its own session, because sudo forwards no signal that comes from its own
        # process group.
        owner = [*user(54321, 54320), program]
        daemon = Daemon(spawn, folder, *flags, program=owner, start_new_session=True)
        daemon.command("put", 1, 2, "a", os.devnull)
        segments = Path("/dev/shm").glob("epg-cache-" + "?" * 32)
        arena = max((path for path in segments if uid_of(path) == 54321), key=os.path.getmtime)

        def read(groups):
            python = ["/usr/bin/python3", "-B", "-c", READER_SCRIPT]
            return run(*user(54322, groups), *python, daemon.tcp, arena, "grpc", cwd=folder)

        outsider = "b'' remote False False False\n"
        assert read(54322) == outsider
        assert read(54320) == ("b'' direct True False True\n" if has_group else outsider)
        assert json.loads(daemon.command("stats", "--json"))["total"]["direct_hits"] == has_group
        daemon.process.stop()
