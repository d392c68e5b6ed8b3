"""A fleet as other programs see it: twemproxy with the settings from the docs, and the clients."""

import asyncio
import json
import re

from pymemcache.client.base import Client as Memcached

from epg_cache import AsyncClient
from kit import (
    LIBRARY_ENV,
    ROOT,
    Client,
    Daemon,
    connect,
    free_port,
    run,
    server_program,
    snippets,
    wait_for,
)

KEYS = [f"channel:{number}:now" for number in range(200)]


def test_twemproxy_spreads_the_keys_and_invalidations_reach_every_shard(
    redis, spawn, tmp_path, tmp_path_factory
):
    assert any("--shared-connections" in command for command in snippets("fleet.md", "sh"))
    flags = ["--fleet", redis.url, "--shared-connections"]
    fleet = [Daemon(spawn, tmp_path_factory.mktemp("shard"), *flags) for _ in range(3)]
    addresses, path = (member.memcached for member in fleet), tmp_path / "proxy"
    config = re.sub(
        r"10\.0\.0\.\d:11211", lambda _: next(addresses), snippets("fleet.md", "yaml")[0]
    )
    (tmp_path / "proxy.yml").write_text(config.replace("127.0.0.1:22121", str(path)))
    flags = ["--stats-addr=127.0.0.1", f"--stats-port={free_port()}", f"--output={path}.log"]
    spawn(server_program("nutcracker"), f"--conf-file={tmp_path}/proxy.yml", *flags)
    connect(path).close()
    proxy = Memcached(str(path), default_noreply=False)
    shards = [Memcached(member.memcached, default_noreply=False) for member in fleet]

    def cached_after(invalidate):
        assert proxy.set_many({key: key for key in KEYS}) == []
        assert proxy.get_many(KEYS) == {key: key.encode() for key in KEYS}
        counts = [len(shard.get_many(KEYS)) for shard in shards]
        assert sum(counts) == len(KEYS)
        assert min(counts) > 0
        invalidate()
        for member in fleet:
            Client(member.tcp).sync()
        return set(proxy.get_many(KEYS))

    # The proxy sends the commands of both clients on one connection.
    other = Memcached(str(path), default_noreply=False)
    for key in KEYS[:100]:
        assert proxy.get(key) is None
        other.delete(key)
        assert proxy.set(key, "old")
    assert other.get_many(KEYS) == {}
    assert other.set_many(dict.fromkeys(KEYS, "new")) == []

    assert cached_after(lambda: proxy.delete(KEYS[0])) == set(KEYS[1:])
    assert cached_after(lambda: shards[0].delete_many(KEYS[:50])) == set(KEYS[50:])
    assert cached_after(shards[1].flush_all) == set()
    assert cached_after(lambda: fleet[2].command("invalidate", "--page", "0")) == set()


def test_every_client_lists_the_members(fleet):
    address = fleet[0].tcp
    wait_for(lambda: len(Client(address).members()) == len(fleet))
    php = f"""require '{ROOT}/client/php/src/Client.php';
        echo json_encode((new EpgCache\\Client('{address}'))->members());"""
    for members in [
        Client(address).members(),
        asyncio.run(AsyncClient(address).members()),
        json.loads(run("php", "-r", php, env=LIBRARY_ENV)),
    ]:
        assert (len(members), sum(member["is_self"] for member in members)) == (len(fleet), 1)
