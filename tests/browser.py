"""Chromium, for the dashboard and the report."""

import os
import shutil
from pathlib import Path

import pytest

from tests.servers import PATIENCE


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=1000 * PATIENCE)
    with sync_playwright() as playwright:
        path = shutil.which("chromium") or shutil.which("chromium-browser") or playwright.chromium.executable_path
        if not Path(path).exists():
            give_up = pytest.fail if os.environ.get("YBUS_REQUIRE_BROWSER") == "1" else pytest.skip
            give_up("the dashboard's tests need Chromium: put `chromium` on PATH, or run `playwright install chromium`")
        browser = playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """Fails its test if a script throws, or if the page asks for anything that is not on this machine."""
    page = browser.new_page(viewport={"width": 1440, "height": 900}, reduced_motion="reduce")
    page.set_default_timeout(1000 * PATIENCE)
    faults, page.requested = [], []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: page.requested.append(request.url))
    yield page
    page.close()
    assert faults == []
    assert [url for url in page.requested if not url.startswith(("http://127.0.0.1:", "data:", "blob:", "file:"))] == []
