"""`cargo install`. Each case builds the daemon again, so only `scripts/test installs` runs them."""

from epg_cache import Key
from kit import ROOT, TARGET, Client, Daemon, repository, run

LIBRARIES = ["arena", "cache", "client", "engine", "feed", "media", "net", "proto"]
CRATES = [*(f"epg-cache-{name}" for name in LIBRARIES), "epg-cache"]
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
    run(
        "cargo",
        "package",
        *(f"-p{name}" for name in CRATES),
        *flags,
        cwd=ROOT,
        timeout=BUILD_SECONDS,
    )
    for crate in (tmp_path / "package").glob("*.crate"):
        run("tar", "-xf", crate, cwd=tmp_path)
    *libraries, daemon = (next(tmp_path.glob(f"{name}-[0-9]*")) for name in CRATES)
    # These stand in for a registry that has the libraries.
    paths = {path.name.rsplit("-", 1)[0]: path for path in libraries}
    patches = [f'--config=patch.crates-io.{name}.path="{path}"' for name, path in paths.items()]
    install_and_use(spawn, tmp_path, "--path", daemon, "--locked", *patches)
