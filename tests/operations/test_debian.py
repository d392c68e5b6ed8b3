"""The Debian package, built from the same binary that the other tests use."""

import os
import re

import pytest

from kit import BUILD_DIR, ROOT, run


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """The Debian package, unpacked."""
    folder = tmp_path_factory.mktemp("root")
    elsewhere = os.environ | {"CARGO_TARGET_DIR": str(folder)}
    package = run(ROOT / "scripts/package", BUILD_DIR, env=elsewhere, timeout=300).strip()
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends")
    run("dpkg-deb", "--extract", package, folder)
    return folder


def test_the_systemd_unit_is_valid_and_hardened(root, tmp_path):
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
    # Every line must parse, so the first error is about a token file that an admin has yet to
    # create.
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
