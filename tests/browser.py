"""Open a report in a real browser."""

import shutil
from contextlib import contextmanager

import pytest


@contextmanager
def open_report(path):
    """Yield the loaded page; then fail if it raised an error, asked for anything outside itself or broke a figure."""
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no chromium on PATH")
    from playwright.sync_api import sync_playwright

    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        page = browser.new_page(viewport={"width": 1400, "height": 1000}, offline=True)
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("request", lambda sent: sent.url.startswith(("data:", path.as_uri())) or problems.append(sent.url))
        page.goto(path.as_uri())
        yield page
        problems += page.evaluate("[...document.images].filter(image => !image.naturalWidth).map(image => image.alt)")
        browser.close()
    assert not problems
