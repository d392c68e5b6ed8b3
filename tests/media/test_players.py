"""ffmpeg plays clips through the video cache."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from kit import TIMEOUT, run, wait_for
from video import Nginx, Proxy, Throttle, disk_bytes

SECONDS, RATE = 24, 500_000
HLS = "-f hls -hls_time 2 -hls_playlist_type vod"
CLIPS = {
    "late.mp4": "",
    "early.mp4": "-movflags +faststart",
    "clip.ts": "",
    "ts/index.m3u8": HLS,
    "fmp4/index.m3u8": f"{HLS} -hls_segment_type fmp4",
    "one/index.m3u8": f"{HLS} -hls_flags single_file",
}
SEEKS = [["-ss", start, "-t", "3"] for start in ("15", "5")]


def ffmpeg(*args):
    return run("ffmpeg", "-nostdin", "-v", "error", "-xerror", *args, timeout=2 * TIMEOUT, env={})


def frames(url, *options):
    lines = ffmpeg(*options, "-i", url, "-f", "framemd5", "-").splitlines()
    return [line for line in lines if not line.startswith("#")]


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    source = f"-f lavfi -i testsrc2=s=320x180:r=10:d={SECONDS},noise=alls=60:allf=t"
    steady = f"-b:v {8 * RATE} -minrate {8 * RATE} -maxrate {8 * RATE} -bufsize {2 * RATE}"
    coding = f"-c:v libx264 -preset ultrafast -g 10 {steady} -x264-params nal-hrd=cbr"
    ffmpeg(*source.split(), *coding.split(), folder / "source.mkv")
    for name, options in CLIPS.items():
        (folder / name).parent.mkdir(exist_ok=True)
        ffmpeg("-i", folder / "source.mkv", "-c", "copy", *options.split(), folder / name)
    return folder


@pytest.mark.parametrize("policy", ["next-use", "ahic"])
def test_decoded_frames_equal_the_origins_with_and_without_seeking(spawn, tmp_path, clips, policy):
    origin = Nginx(spawn, tmp_path, clips)
    flags = [f"--policy={policy}", "--memory=4M", f"--disk={tmp_path}/disk", "--disk-size=40M"]
    proxy = Proxy(spawn, origin.url, *flags)
    for name in CLIPS:
        # ffmpeg 5 cannot seek in segments of MP4, from any server.
        for options in [[]] if "fmp4" in name else [SEEKS[0], [], SEEKS[1]]:
            expected = frames(f"{origin.url}/{name}", *options)
            assert len(expected) >= (10 if options else 10 * SECONDS)
            assert frames(f"{proxy.url}/{name}", *options) == expected, (name, options)
    found = proxy.metrics()
    assert found["failures_total"] == found['sent_bytes_total{source="pass"}'] == 0
    assert found['sent_bytes_total{source="disk"}'] > 0


def play_from_an_opening(spawn, folder, clips, name):
    origin, disk = Nginx(spawn, folder, clips), folder / "disk"
    link = Throttle(origin.port, RATE / 2)
    # The disk is too small for the whole title. --bitrate is wrong on purpose, so the proxy must
    # find the bitrate in the clip.
    flags = ["--memory=8M", f"--disk={disk}", f"--disk-size={SECONDS * RATE}", "--bitrate=100k"]
    proxy = Proxy(spawn, link.url, *flags)
    # Two segments at a time would each get half of the link, and make for a longer opening.
    frames(f"{proxy.url}/{name}", "-t", "17", *(["-http_multiple", "0"] if "m3u8" in name else []))
    assert proxy.metrics()["origin_bytes_per_second"] == pytest.approx(RATE / 2, rel=0.2)
    proxy.process.stop()

    proxy = Proxy(spawn, link.url, *flags)
    wait_for(lambda: disk_bytes(disk) < 0.85 * SECONDS * RATE)
    assert disk_bytes(disk) > 0.5 * SECONDS * RATE
    assert proxy.metrics()['disk_titles{kind="opening"}'] == 1
    began = time.monotonic()
    played = frames(f"{proxy.url}/{name}", "-re")
    # ffmpeg catches up after a stall, but nothing can if the last bytes come late.
    assert time.monotonic() - began < SECONDS + 2.5
    assert played == frames(f"{origin.url}/{name}")
    link.stop()


def test_an_opening_plays_through_while_an_origin_at_half_the_bitrate_sends_the_rest(
    spawn, tmp_path_factory, clips
):
    cases = [
        (tmp_path_factory.mktemp("slow"), clips, name) for name in ("late.mp4", "ts/index.m3u8")
    ]
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda case: play_from_an_opening(spawn, *case), cases))


def test_the_rest_is_fetched_before_the_viewer_asks_for_it(spawn, tmp_path, library):
    (library / "film").write_bytes(bytes(3 << 20))
    origin = Nginx(spawn, tmp_path, library)
    link = Throttle(origin.port, 1 << 20)
    proxy = Proxy(spawn, link.url, f"--disk={tmp_path}/disk", "--disk-size=8M", "--bitrate=16M")
    proxy.get("/film", Range="bytes=0-300000")
    wait_for(lambda: origin.sent() == 3 << 20)
    link.stop()
