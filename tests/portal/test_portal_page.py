"""The portal's web page, in Chromium, on a phone and on a desktop."""

import html
import os

import pytest
from playwright.sync_api import expect

from kit import BUILD_DIR, TIMEOUT, run, wait_for

# 2006-08-17 00:00 UTC.
MIDNIGHT = 1_155_772_800
# The window is then 18:00 to 21:00, and the current time is far into it.
NOW = MIDNIGHT + 19 * 3600 + 25 * 60
LONG_TITLE = "Μεγάλη ιστορία του ελληνικού ποδοσφαίρου, 七个世界一个星球, et la suite " * 3 + "fin"
LONG_DESCRIPTION = "A line of the description.\n" * 80 + "The last line."
MARKUP = '"><img src=x onerror=alert(1)></script>'
SCHEDULES = {
    "Marathon": [("162200", "172300", "All day long", "")],
    "Mixed": [
        ("171800", "171910", "Before", ""),
        ("171910", "171940", LONG_TITLE, LONG_DESCRIPTION),
        ("171940", "171941", "One minute", "Too narrow for a finger."),
        ("171941", "172100", "After", ""),
    ],
    MARKUP: [("171800", "172100", MARKUP, MARKUP)],
    **{f"Channel {number}": [("171800", "172100", LONG_TITLE, "")] for number in range(4, 11)},
}
SCREENS = {
    "phone": {"viewport": {"width": 390, "height": 664}, "is_mobile": True, "has_touch": True},
    "tablet": {"viewport": {"width": 768, "height": 1024}, "is_mobile": True, "has_touch": True},
    "desktop": {"viewport": {"width": 1280, "height": 720}},
}

expect.set_options(timeout=TIMEOUT * 500)


def on_screens(*screens):
    return pytest.mark.parametrize("page", screens, indirect=True)


@pytest.fixture
def site(spawn, daemon, tmp_path):
    programmes = [
        f'<programme channel="{html.escape(channel)}" start="200608{start}" stop="200608{stop}">'
        f"<title>{html.escape(title)}</title><desc>{html.escape(description)}</desc></programme>"
        for channel, schedule in SCHEDULES.items()
        for start, stop, title, description in schedule
    ]
    portal = [BUILD_DIR / "epg-portal", f"--database=sqlite:{tmp_path}/guide.db"]
    guide = f"<tv>{''.join(programmes)}</tv>"
    run(*portal, "import", input=guide, encoding="utf-8", env={**os.environ, "TZ": "UTC"})
    process = spawn(*portal, "serve", "--listen=127.0.0.1:0", "--server", daemon.tcp)
    return process.wait_for_line(r"listening on (http\S+)\n")[1]


@pytest.fixture
def page(request, browser, site):
    page, errors = browser.new_page(**SCREENS[request.param]), []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("dialog", lambda alert: errors.append(alert))
    page.goto(f"{site}/?now={NOW}")
    yield page
    page.close()
    assert errors == []


def scroll_left(page):
    return page.locator("main").evaluate("main => main.scrollLeft")


def marker_position(page):
    """How far the line of the current time is from the screen's left edge."""
    return page.locator(".lane").first.evaluate(
        """lane => lane.getBoundingClientRect().left
            + parseFloat(getComputedStyle(lane, "::after").left)"""
    )


def is_uncovered(page, selector):
    """Whether both ends of an element are on the screen, with nothing over them."""
    return page.locator(selector).first.evaluate(
        """element => {
            const { left, right, top } = element.getBoundingClientRect();
            const isOnTop = x => element.contains(document.elementFromPoint(x, top + 5));
            return isOnTop(left + 1) && isOnTop(right - 1);
        }"""
    )


def fits_the_screen(page):
    width = page.viewport_size["width"]
    return page.evaluate("document.documentElement.scrollWidth") == width


@on_screens(*SCREENS)
def test_the_grid_opens_at_the_current_time_with_every_button_in_reach(page):
    width = page.viewport_size["width"]
    assert width / 5 < marker_position(page) < width * 2 / 3
    assert fits_the_screen(page)
    for button in page.locator("nav a").all():
        expect(button).to_be_in_viewport(ratio=1)
        box = button.bounding_box()
        assert min(box["width"], box["height"]) >= 40


@on_screens("phone", "tablet")
def test_titles_and_names_stay_in_view_on_a_swipe(page):
    touch, before = page.context.new_cdp_session(page), scroll_left(page)
    for kind, points in [
        ("touchStart", [{"x": 350, "y": 300}]),
        *[("touchMove", [{"x": x, "y": 300}]) for x in range(330, 100, -20)],
        ("touchEnd", []),
    ]:
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    wait_for(lambda: scroll_left(page) > before)
    expect(page.get_by_role("dialog")).to_be_hidden()

    # A short title, and one that is longer than the screen is wide.
    for selector in ["article b", ".lane:nth-of-type(10) b", ".channel b"]:
        wait_for(lambda selector=selector: is_uncovered(page, selector))


@on_screens("phone")
def test_the_times_stay_in_view_down_to_the_last_channel(page):
    page.locator("main").evaluate("main => main.scrollTo(0, main.scrollHeight)")
    expect(page.locator("footer")).to_be_in_viewport(ratio=0.99)
    expect(page.get_by_text("Marathon")).not_to_be_in_viewport()
    assert is_uncovered(page, ".times span")


@on_screens("phone")
def test_a_tap_shows_a_programme_in_full(page):
    page.locator("article").nth(2).tap()
    dialog = page.get_by_role("dialog")
    expect(dialog).to_be_in_viewport(ratio=0.99)
    expect(dialog.get_by_role("heading")).to_have_text(LONG_TITLE)
    expect(dialog.get_by_role("heading")).to_be_in_viewport(ratio=1)
    expect(dialog).to_contain_text("Mixed")
    expect(dialog).to_contain_text(
        "Thursday, 17 August 2006 19:10\N{EN DASH}19:40 · 30 min · on air"
    )
    assert page.locator("#description").inner_text() == LONG_DESCRIPTION
    assert page.locator("section").evaluate("part => part.scrollWidth <= part.clientWidth")

    dialog.get_by_role("button", name="Next").tap()
    expect(dialog).to_contain_text("Too narrow for a finger.")
    page.touchscreen.tap(195, 20)
    expect(dialog).to_be_hidden()

    page.get_by_text("All day long").tap()
    expect(dialog).to_contain_text("Wednesday, 16 August 2006 22:00\N{EN DASH}23:00 · 25 h")
    dialog.get_by_role("button", name="Close").tap()
    expect(dialog).to_be_hidden()


@on_screens("phone", "desktop")
def test_the_keyboard_reaches_every_programme(page):
    dialog = page.get_by_role("dialog")
    page.locator("nav a[href]").last.focus()
    for title in ["All day long", "Before", LONG_TITLE, "One minute", "After"]:
        page.keyboard.press("Tab")
        expect(page.locator(":focus span")).to_be_in_viewport()
        page.keyboard.press("Enter")
        expect(dialog.get_by_role("heading")).to_have_text(title)
        page.keyboard.press("Escape")
        expect(page.locator("article :focus b")).to_have_text(title)
    page.keyboard.press("Space")
    page.keyboard.press("ArrowLeft")
    expect(dialog.get_by_role("heading")).to_have_text("One minute")
    page.keyboard.press("Escape")
    expect(page.locator("article :focus b")).to_have_text("One minute")


@on_screens("phone")
def test_links_keep_the_scroll_position_and_now_returns_to_the_clock(page):
    def follow(name):
        with page.expect_navigation():
            page.get_by_role("link", name=name).tap()

    at_now = scroll_left(page)
    page.locator("main").evaluate("main => main.scrollTo(600, 0)")
    follow("↓ Channels")
    expect(page.get_by_text("Channel 9")).to_be_in_viewport()
    assert scroll_left(page) == 600
    follow("Earlier")
    expect(page.get_by_text("17:30")).to_be_in_viewport()
    follow("Now")
    assert scroll_left(page) == at_now


@on_screens("desktop")
def test_the_text_of_a_guide_stays_text(page):
    page.locator("article").nth(5).click()
    for part in ["#channel", "#title", "#description"]:
        expect(page.locator(part)).to_have_text(MARKUP)
    assert page.locator("img").count() == 0


@on_screens("phone")
def test_an_error_page_fits_the_screen_and_leads_back(page, site):
    for path, status in [("/?page=0", 400), ("/?page=99", 404), ("/a/" + "b" * 300, 404)]:
        assert page.goto(site + path).status == status
        assert fits_the_screen(page)
        page.get_by_role("link", name="Back to the guide").tap()
        expect(page.get_by_text("All day long")).to_be_visible()
