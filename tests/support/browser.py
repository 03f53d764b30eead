"""Headless Chromium, kept from contacting anything but the page under test."""

import os
import shutil
from contextlib import contextmanager

import pytest

_QUIET = "gpu quic background-networking component-update sync"


@contextmanager
def browser_page(allowed, width=1280, height=800):
    """Script errors go to `page.troubles`, and blocked requests outside `allowed` to `page.refused`."""
    from playwright.sync_api import sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs Chromium")
    flags = [f"--disable-{name}" for name in _QUIET.split()]
    flags.append("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    with sync_playwright() as playwright:
        sandbox = not (hasattr(os, "geteuid") and os.geteuid() == 0)  # It refuses to start as root otherwise.
        browser = playwright.chromium.launch(executable_path=program, args=flags, chromium_sandbox=sandbox)
        page = browser.new_page(viewport={"width": width, "height": height})
        page.set_default_timeout(120_000)
        page.troubles, page.refused = [], []
        page.on("pageerror", lambda error: page.troubles.append(str(error)))

        def refuse(route):
            page.refused.append(route.request.url)
            route.abort()

        page.route(lambda url: not url.startswith(allowed), refuse)
        yield page
        browser.close()
