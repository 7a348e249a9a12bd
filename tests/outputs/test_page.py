"""The live page and the report, in Chromium."""

import os
import re
import shutil
import subprocess
from contextlib import closing

import pytest
from playwright.sync_api import expect, sync_playwright

from sdrqd.outputs.web.server import WebSink
from sdrqd.site import make_site
from tests.outputs import samples
from tests.support import COMMAND, events, require_package, sdrqd, until

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SITE = samples.site()


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    require_package(program, "chromium")
    expect.set_options(timeout=240_000)
    as_root = os.geteuid() == 0
    with sync_playwright() as playwright:
        flags = FLAGS + ["--no-sandbox"] * as_root
        with closing(playwright.chromium.launch(executable_path=program, args=flags)) as launched:
            yield launched


@pytest.fixture
def page(browser):
    """Fails the test on a script's error, a dialog, a breach of the page's policy or a request to anywhere else."""
    troubles = []
    with closing(browser.new_page()) as opened:
        opened.on("pageerror", lambda error: troubles.append(error))
        opened.on("dialog", lambda dialog: troubles.append(dialog.message))
        opened.on("console", lambda m: m.type == "error" and "Failed to load" not in m.text and troubles.append(m.text))
        opened.on("request", lambda r: re.match(r"http://127\.0\.0\.1:|file:|data:", r.url) or troubles.append(r.url))
        yield opened
    assert not troubles


def test_the_page_shows_the_demos_alarm_and_its_marker(page):
    command = [*COMMAND, "demo", "--json", "--http", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as demo:
        try:
            page.goto(next(line for line in demo.stderr if line.startswith("Live page:")).split()[-1])
            expect(page.locator('#evidence .alarm-marker[data-event="1"]')).to_be_visible()
            expect(page.locator("#map .radius")).to_be_visible()
            expect(page.locator("#ready")).to_have_text("4 of 4")
            listed = page.locator('#events [data-type="alarm"]').last.inner_text()
            assert page.locator("#evidence .trace").get_attribute("d").count("L") > 2
        finally:
            demo.terminate()
        printed, _ = demo.communicate(timeout=120)
    assert f"#1 emitter on since {events(printed, 'alarm')[0]['onset']:.3f} s" in listed
    expect(page.locator("#link")).to_have_text("Ended")


def feed(sink, seconds=5):
    for tick in range(10 * seconds):
        sink.on_status(samples.status(SITE, time=tick / 10))


def test_a_late_phone_sees_history_with_names_as_text(page):
    page.set_viewport_size({"width": 360, "height": 740})
    with closing(WebSink("0", SITE)) as sink:
        feed(sink)
        sink.on_event(samples.alarm())
        page.goto(sink.url)
        expect(page.locator("#evidence .alarm-marker")).to_be_visible()
        for part in ("#sensors", "#events", "#map", "#sensor"):
            expect(page.locator(part)).to_contain_text(samples.HOSTILE)
        assert page.locator("main img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        green = "c => [...c.getContext('2d').getImageData(5, 0, 1, 16).data].filter((_, i) => i % 4 == 1).reverse()"
        levels = page.locator("#waterfall").evaluate(green)
        assert [band for band, level in enumerate(levels) if level > min(levels)] == [5]


def test_the_page_says_when_it_is_stale_and_joins_the_next_run(page):
    with closing(WebSink("0", SITE)) as sink:
        feed(sink)
        sink.on_event(samples.alarm())
        page.goto(sink.url)
        expect(page.locator("#notice")).to_contain_text("the detector has reported nothing")
    expect(page.locator("#notice")).to_contain_text("Reconnecting")
    expect(page.locator("#link")).to_have_text("Stale")
    expect(page.locator("#map")).to_be_visible()
    other = make_site({"node": [{"name": "a"}, {"name": "b"}], "detector": {"bands": 1}})
    with closing(WebSink(str(sink.port), other)) as sink:
        until(lambda: sink.on_status(samples.status(other)) or page.locator("#link").inner_text() == "Live")
        expect(page.locator("#ready")).to_have_text("2 of 2")
        expect(page.locator("#notice")).to_be_hidden()
        expect(page.locator("#map")).to_be_hidden()
        assert page.locator("#evidence .alarm-marker, #events li").count() == 0


def test_a_link_with_the_token_opens_the_page_until_the_token_changes(page, monkeypatch):
    monkeypatch.setenv("SDRQD_HTTP_TOKEN", "open-sesame")
    with closing(WebSink("0", SITE)) as sink:
        feed(sink)
        page.goto(f"{sink.url}?token=open-sesame")
        expect(page.locator("#ready")).to_have_text("3 of 3")
        expect(page).to_have_url(sink.url)
    monkeypatch.setenv("SDRQD_HTTP_TOKEN", "another-token")
    with closing(WebSink(str(sink.port), SITE)):
        expect(page.locator("#notice")).to_contain_text("A token is needed")


def test_the_report_shows_its_alarm_with_names_as_text(page, tmp_path):
    sdrqd("report", samples.scene_file(tmp_path), "--output", tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#alarm-markers")).to_be_visible()
    expect(page.get_by_role("cell", name=samples.HOSTILE, exact=True).last).to_be_visible()
    assert page.locator("img").count() == 0
