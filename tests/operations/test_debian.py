"""The Debian package, built from the same binary that the other tests use."""

import os
import re

import pytest

from epg_cache import Entry, Key
from kit import BUILD_DIR, ROOT, Client, Daemon, run, wait_for

CONFIG = "etc/epg-cache/epg-cache.toml"


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """The Debian package, unpacked."""
    folder = tmp_path_factory.mktemp("root")
    elsewhere = os.environ | {"CARGO_TARGET_DIR": str(folder)}
    package = run(ROOT / "scripts/package", BUILD_DIR, env=elsewhere, timeout=300).strip()
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, folder)
    run("dpkg-deb", "--control", package, folder / "DEBIAN")
    return folder


@pytest.fixture
def maintainer_script(root, tmp_path):
    """Runs one of the package's scripts on `tmp_path`, with stubs for users and services."""
    (tmp_path / "stubs").mkdir()
    for name in ["getent", "systemctl", "deb-systemd-helper", "deb-systemd-invoke"]:
        (tmp_path / "stubs" / name).symlink_to("/bin/true")
    env = {"DPKG_ROOT": str(tmp_path), "PATH": f"{tmp_path}/stubs:/usr/bin:/bin"}
    return lambda name, *arguments: run(root / "DEBIAN" / name, *arguments, env=env)


def test_the_systemd_unit_is_valid_and_hardened(root, tmp_path):
    unit = tmp_path / "epg-cache.service"
    text = (root / "lib/systemd/system" / unit.name).read_text()
    unit.write_text(text.replace("/usr/bin/", f"{root}/usr/bin/"))
    run("systemd-analyze", "verify", "--man=no", unit)
    run("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)


def test_every_line_of_the_config_file_is_an_option(root, tmp_path):
    text = (root / CONFIG).read_text().replace("/var/lib/epg-cache", str(tmp_path))
    text = re.sub(r"^#(?=\S)", "", text, flags=re.MULTILINE).replace("/etc/", f"{tmp_path}/")
    config = tmp_path / "config.toml"
    config.write_text(text.replace('group = "epg-cache"', "group = 0"))
    # Every line must parse, so the first error is about a token file that an admin has yet to
    # create.
    with pytest.raises(AssertionError, match=r"cannot read .*backend-tokens"):
        run(root / "usr/bin/epg-cache", "serve", "--config", config)


def test_the_state_file_is_in_the_units_private_folder_and_outlives_a_restart(
    root, spawn, tmp_path
):
    unit = (root / "lib/systemd/system/epg-cache.service").read_text()
    settings = dict(re.findall(r"^(\w+)=(.*)", unit, re.MULTILINE))
    folder, text = f"/var/lib/{settings['StateDirectory']}", (root / CONFIG).read_text()
    assert f'\nstate-file = "{folder}/state"\n' in text
    assert settings["StateDirectoryMode"] == "0700"

    config = tmp_path / "config.toml"
    text = text.replace('group = "epg-cache"', f"group = {os.getgid()}")
    config.write_text(text.replace(folder, str(tmp_path)))

    def start():
        return Daemon(spawn, tmp_path, f"--config={config}", program=[root / "usr/bin/epg-cache"])

    daemon = start()
    Client(daemon.tcp).put(Key(1, 1), Entry(b"session", ignore_database=True))
    daemon.process.stop()
    assert (tmp_path / "state").stat().st_mode & 0o077 == 0
    cache = Client(start().tcp)
    assert wait_for(lambda: cache.get(Key(1, 1))) == b"session"


def test_only_a_purge_removes_the_state_file(maintainer_script, tmp_path):
    state = tmp_path / "var/lib/epg-cache/state"
    state.parent.mkdir(parents=True)
    state.touch()
    for action in ["upgrade", "remove"]:
        maintainer_script("postrm", action)
        assert state.exists()
    for _ in range(2):
        maintainer_script("postrm", "purge")
        assert list((tmp_path / "var/lib").iterdir()) == []


def test_an_upgrade_tells_an_admin_whose_config_file_lacks_the_state_file(
    root, maintainer_script, tmp_path
):
    config, shipped = tmp_path / CONFIG, (root / CONFIG).read_text()
    config.parent.mkdir(parents=True)
    line = re.search(r"^state-file.*\n", shipped, re.MULTILINE)[0]
    for replacement, is_told in [(line, False), (f"#{line}", False), ("", True)]:
        text = shipped.replace(line, replacement)
        config.write_text(text)
        assert (line in maintainer_script("postinst", "configure", "0.1.0")) == is_told
        assert config.read_text() == text


def test_the_man_pages_and_the_completions_know_the_options(root):
    share = root / "usr/share"
    assert "--tls-client-ca" in run("man", "--local-file", share / "man/man1/epg-cache-serve.1.gz")
    complete = f"""
        source {share}/bash-completion/completions/epg-cache
        COMP_WORDS=(epg-cache serve --max-s) COMP_CWORD=2
        $(complete -p epg-cache | grep -o '_epg[^ ]*') epg-cache --max-s serve; echo $COMPREPLY"""
    assert run("bash", "-c", complete) == "--max-staleness\n"
