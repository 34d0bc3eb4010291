"""Serve the built website on loopback, and open it in Chromium with outside requests blocked."""

import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import sync_playwright

from tools import browser as chromium
from tools.build import SITE

WIDTHS = {"desktop": 1400, "phone": 375}


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture(scope="module")
def site():
    if not (SITE / "index.html").exists():
        unavailable("The website is not built; run make book.")
    return SITE


@pytest.fixture(scope="module")
def address(site):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=site)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def browser():
    path = chromium.find() or unavailable(chromium.MISSING)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


class Reader:
    """A browser tab that records failed requests, outside requests and script errors."""

    def __init__(self, tab, address):
        self.tab, self.address, self.faults = tab, address, []
        tab.set_default_timeout(120_000)
        tab.route(lambda url: not url.startswith(address), self._block)
        tab.on("pageerror", lambda error: self.faults.append(f"script error: {error}"))
        tab.on("response", self._check)

    def _block(self, route):
        self.faults.append(f"outside request: {route.request.url}")
        route.abort()

    def _check(self, response):
        if response.status >= 400:
            self.faults.append(f"{response.status}: {response.url}")

    def resize(self, device):
        self.tab.set_viewport_size({"width": WIDTHS[device], "height": 800})

    def open(self, page, device="desktop"):
        self.resize(device)
        self.tab.goto(self.address + page)
        self.tab.evaluate("async () => { await window.MathJax?.startup?.promise }")


@pytest.fixture
def reader(browser, address):
    with browser.new_context() as context:
        yield Reader(context.new_page(), address)
