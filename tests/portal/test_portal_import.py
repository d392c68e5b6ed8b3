"""Where `epg-portal import` reads a guide from, and which compression and archives it unpacks."""

import bz2
import gzip
import io
import lzma
import os
import pty
import socket
import sqlite3
import subprocess
import tarfile
import zipfile
import zlib
from contextlib import closing

import pytest

from kit import BUILD_DIR, TIMEOUT

# What macOS packs beside each file.
APPLE_DOUBLE = b"\0\5\x16\7\0\2\0\0Mac OS X"


def guide(title, channel="a"):
    times = 'start="20260817010000 +0000" stop="20260817020000 +0000"'
    programme = f'<programme channel="{channel}" {times}><title>{title}</title></programme>'
    return f'<?xml version="1.0"?>\n<tv>{programme}</tv>\n'.encode()


NEW = guide("Nouveauté")


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members, form=tarfile.PAX_FORMAT):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w", format=form) as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def in_two_streams(compress, padding=b""):
    return compress(NEW[:50]) + padding + compress(NEW[50:]) + padding


def with_bit_flipped(packed, index):
    return packed[:index] + bytes([packed[index] ^ 1]) + packed[index + 1 :]


class Portal:
    def __init__(self, folder):
        self.folder = folder
        self.command = [BUILD_DIR / "epg-portal", "import", f"--database=sqlite:{folder}/guide.db"]

    def run(self, *arguments, **options):
        """Runs an import, and returns its exit code and all that it printed."""
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(
            [*self.command, *arguments], timeout=TIMEOUT, check=False, **output, **options
        )
        return done.returncode, done.stdout.decode()

    def import_bytes(self, content):
        # The file's name is misleading on purpose: the portal must go by the content.
        (self.folder / "guide.xml.gz").write_bytes(content)
        return self.run(self.folder / "guide.xml.gz")

    def titles(self):
        with closing(sqlite3.connect(self.folder / "guide.db")) as database:
            return [title for (title,) in database.execute("SELECT title FROM programme")]


@pytest.fixture
def portal(tmp_path):
    """A portal whose database holds a real guide, with one programme titled "Old"."""
    portal = Portal(tmp_path)
    assert portal.import_bytes(guide("Old"))[0] == 0
    return portal


@pytest.fixture(params=["terminal", "null", "empty pipe", "empty file"])
def no_input(request, tmp_path):
    (tmp_path / "empty").touch()
    keyboard, terminal = pty.openpty()
    with (tmp_path / "empty").open() as empty:
        yield {
            "terminal": {"stdin": terminal},
            "null": {"stdin": subprocess.DEVNULL},
            "empty pipe": {"input": b""},
            "empty file": {"stdin": empty},
        }[request.param]
    os.close(keyboard)
    os.close(terminal)


PACKED = {
    "gzip padded": gzip.compress(NEW) + bytes(1000),
    "gzip streams padded": in_two_streams(gzip.compress, bytes(7)),
    "gzip twice": gzip.compress(gzip.compress(NEW)),
    "zlib": zlib.compress(NEW),
    "xz": lzma.compress(NEW),
    "xz with SHA-256": lzma.compress(NEW, check=lzma.CHECK_SHA256),
    "xz streams padded": in_two_streams(lzma.compress, bytes(8)),
    "lzma": lzma.compress(NEW, lzma.FORMAT_ALONE),
    "bzip2 streams padded": in_two_streams(bz2.compress, bytes(3)),
    "zip": zipped({"guide.xml": NEW}),
    "zip padded": zipped({"guide.xml": NEW}) + bytes(1000),
    "zip stored": zipped({"guide": NEW}, zipfile.ZIP_STORED),
    "zip with bzip2": zipped({"guide.xml": NEW}, zipfile.ZIP_BZIP2),
    "zip with lzma": zipped({"guide.xml": NEW}, zipfile.ZIP_LZMA),
    "zip from macOS": zipped({"__MACOSX/e/._g.xml": APPLE_DOUBLE, "e/": b"", "e/g.xml": NEW}),
    "zip of UTF-16": zipped({"guide.xml": NEW.decode().encode("utf-16")}),
    "zip of gzip": zipped({"guide.xml.gz": gzip.compress(NEW)}, zipfile.ZIP_STORED),
    "tar of gzip": tarred({"guide.xml.gz": gzip.compress(NEW)}, tarfile.GNU_FORMAT),
    "tar.gz": gzip.compress(tarred({"._guide.xml": APPLE_DOUBLE, "long/" * 40 + "épg.xml": NEW})),
    "tar.xz": lzma.compress(tarred({"guide.xml": NEW}, tarfile.USTAR_FORMAT)),
}


@pytest.mark.parametrize("format_name", PACKED)
def test_the_format_is_detected_from_the_content(portal, format_name):
    code, output = portal.import_bytes(PACKED[format_name])
    assert (code, portal.titles()) == (0, ["Nouveauté"]), output
    assert "skipped" not in output


def test_text_around_packed_data_is_skipped_and_reported(portal):
    code, output = portal.import_bytes(b"<b>Notice</b>: x\n" + gzip.compress(NEW) + b"Done in 2 s")
    assert (code, portal.titles()) == (0, ["Nouveauté"]), output
    assert 'before packed data: 1 (first: "<b>Notice</b>: x")' in output
    assert 'after packed data: 1 (first: "Done in 2 s")' in output


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_the_guides_of_an_archive_are_joined_and_its_other_files_reported(portal, pack):
    members = {
        "README": b"The root is <tv>.",
        "logo.png": b"\x89PNG\r\n\x1a\n\0\0\xff",
        "xmltv.dtd": b"<!-- <tv><programme> -->\n<!ELEMENT tv (channel*, programme*)>",
        "one.xml": guide("One"),
        "one.xml.gz": gzip.compress(guide("One")),
        "two.xml": guide("Two", "b"),
    }
    code, output = portal.import_bytes(pack(members))
    assert (code, portal.titles()) == (0, ["One", "Two"]), output
    assert 'that are no guide: 3 (first: "README")' in output
    assert 'copies of a guide in the archive: 1 (first: "one.xml.gz")' in output
    assert 'joined further guides: 1 (first: "two.xml")' in output


STORED = zipped({"guide.xml": NEW}, zipfile.ZIP_STORED)
DAMAGED = {
    "gzip file is damaged": with_bit_flipped(gzip.compress(NEW), -6),
    "xz file is damaged": lzma.compress(NEW)[:-5],
    "bzip2 file is damaged": bz2.compress(NEW)[:-5],
    "zip file is damaged or cut short": STORED[:-30],
    'in "guide.xml": the zip file is damaged': with_bit_flipped(STORED, STORED.index(b"Nouv")),
    "needs a password": with_bit_flipped(STORED, STORED.index(b"PK\1\2") + 8),
    "tar file is damaged": tarred({"one.xml": NEW, "two.xml": guide("Two")})[:1024],
    'in "two.xml": line 2': zipped({"one.xml": NEW, "two.xml": NEW[:-9]}),
    "holds no XMLTV guide": zipped({}),
    '"index.html"': zipped({"index.html": b"<html>"}),
    "no programmes": zipped({"guide.xml": b"<tv/>"}),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_a_damaged_file_is_refused_and_the_old_guide_stays(portal, cause):
    code, output = portal.import_bytes(DAMAGED[cause])
    assert (code, portal.titles()) == (1, ["Old"])
    assert cause in output


@pytest.mark.parametrize("arguments", [[], ["-"], ["/dev/stdin"]], ids=str)
def test_standard_input_is_read_from_a_pipe_a_file_or_a_socket(portal, tmp_path, arguments):
    assert portal.run(*arguments, input=zipped({"guide.xml": guide("Pipe")}))[0] == 0
    assert portal.titles() == ["Pipe"]

    (tmp_path / "redirected").write_bytes(guide("File"))
    with (tmp_path / "redirected").open() as file:
        assert portal.run(*arguments, stdin=file)[0] == 0
    assert portal.titles() == ["File"]

    ours, theirs = socket.socketpair()
    with theirs:
        with ours:
            ours.sendall(guide("Socket"))
        assert portal.run(*arguments, stdin=theirs)[0] == 0
    assert portal.titles() == ["Socket"]


def test_a_slow_grabber_is_waited_for_even_on_a_fresh_database(tmp_path, spawn):
    portal = Portal(tmp_path)
    process = spawn(*portal.command, stdin=subprocess.PIPE)
    process.wait_for_line("Waiting for a guide from standard input.*--made-up")
    process.child.communicate(NEW, TIMEOUT)
    assert (process.child.returncode, portal.titles()) == (0, ["Nouveauté"])


def test_a_named_pipe_is_read_and_a_silent_one_times_out(portal, tmp_path, spawn):
    os.mkfifo(pipe := tmp_path / "pipe")
    code, output = portal.run(pipe, "--timeout=50ms")
    assert (code, portal.titles()) == (1, ["Old"])
    assert "nothing came from it for 50ms" in output

    process = spawn(*portal.command, pipe)
    process.wait_for_line("Waiting for a guide")
    pipe.write_bytes(gzip.compress(NEW))
    assert (process.child.wait(TIMEOUT), portal.titles()) == (0, ["Nouveauté"])


def test_with_no_input_a_real_guide_stays_unless_a_made_up_one_is_asked_for(portal, no_input):
    code, output = portal.run(**no_input)
    assert (code, portal.titles()) == (1, ["Old"])
    assert "nothing was piped in" in output

    code, output = portal.run("--made-up", **no_input)
    assert code == 0 and "Imported a made-up guide" in output
    assert "Old" not in portal.titles()


def test_with_no_input_and_no_real_guide_one_is_made_up_each_time(tmp_path, no_input):
    portal = Portal(tmp_path)
    for _ in range(2):
        code, output = portal.run(**no_input)
        assert code == 0 and "Imported a made-up guide" in output
    assert len(portal.titles()) > 1000


@pytest.mark.parametrize("name", ["-", "/dev/stdin", "/dev/null"])
def test_a_named_input_that_is_empty_is_an_error_and_no_guide_is_made_up(tmp_path, name):
    code, output = Portal(tmp_path).run(name, input=b"")
    assert code == 1 and "it is empty" in output
    assert not (tmp_path / "guide.db").exists()
