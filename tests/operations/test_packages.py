"""The ways to install the daemon. The builds share the tests' own, to spare them a release build."""

import os
import re
import tarfile

import pytest

from epg_cache import Client, Key
from kit import BUILT, ROOT, TARGET, Daemon, repository, run

CRATES = ["epg-cache-arena", "epg-cache-proto", "epg-cache-client", "epg-cache"]
BUILD_SECONDS = 900


def install_and_use(spawn, folder, *source):
    where = ["--root", folder, "--target-dir", TARGET, "--debug"]
    run("cargo", "install", *source, *where, cwd=folder, timeout=BUILD_SECONDS)
    cache = Client(Daemon(spawn, folder, program=[folder / "bin/epg-cache"]).tcp)
    assert cache.get_or_load(Key(1, 2), lambda: "rows") == cache.get(Key(1, 2))


def test_cargo_installs_it_from_a_git_url(spawn, tmp_path):
    install_and_use(spawn, tmp_path, "--locked", "--git", repository(tmp_path), "epg-cache")


def test_cargo_installs_it_from_its_packaged_crates(spawn, tmp_path):
    flags = ["--no-verify", "--allow-dirty", "--target-dir", tmp_path]
    run("cargo", "package", *(f"-p{it}" for it in CRATES), *flags, cwd=ROOT, timeout=BUILD_SECONDS)
    for crate in (tmp_path / "package").glob("*.crate"):
        with tarfile.open(crate) as archive:
            archive.extractall(tmp_path, filter="data")
    *libraries, daemon = (next(tmp_path.glob(f"{it}-[0-9]*")) for it in CRATES)
    # These stand in for a registry that has the three libraries.
    paths = {it.name.rsplit("-", 1)[0]: it for it in libraries}
    patches = [f'--config=patch.crates-io.{name}.path="{it}"' for name, it in paths.items()]
    install_and_use(spawn, tmp_path, "--path", daemon, "--locked", *patches)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """The Debian package, unpacked."""
    folder = tmp_path_factory.mktemp("root")
    elsewhere = os.environ | {"CARGO_TARGET_DIR": str(folder)}
    package = run(ROOT / "scripts/package", BUILT, env=elsewhere, timeout=BUILD_SECONDS).strip()
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, folder)
    return folder


def test_the_unit_is_sound_and_hardened(root, tmp_path):
    unit = tmp_path / "epg-cache.service"
    text = (root / "lib/systemd/system" / unit.name).read_text()
    unit.write_text(text.replace("/usr/bin/", f"{root}/usr/bin/"))
    run("systemd-analyze", "verify", "--man=no", unit)
    run("systemd-analyze", "security", "--offline=yes", "--threshold=20", unit)


def test_every_line_of_the_config_file_is_an_option(root, tmp_path):
    text = (root / "etc/epg-cache/epg-cache.toml").read_text()
    text = re.sub(r"^#(?=\S)", "", text, flags=re.MULTILINE).replace("/etc/", f"{tmp_path}/")
    config = tmp_path / "config.toml"
    config.write_text(text.replace('group = "epg-cache"', "group = 0"))
    # The first thing that is wrong with it is a file that an admin has yet to make.
    with pytest.raises(AssertionError, match=r"cannot read .*backend-tokens"):
        run(root / "usr/bin/epg-cache", "serve", "--config", config)


def test_the_man_pages_and_the_completions_know_the_options(root):
    share = root / "usr/share"
    assert "--tls-client-ca" in run("man", "--local-file", share / "man/man1/epg-cache-serve.1.gz")
    complete = f"""
        source {share}/bash-completion/completions/epg-cache
        COMP_WORDS=(epg-cache serve --max-s) COMP_CWORD=2
        $(complete -p epg-cache | grep -o '_epg[^ ]*') epg-cache --max-s serve; echo $COMPREPLY"""
    assert run("bash", "-c", complete) == "--max-staleness\n"
