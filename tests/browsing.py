"""Opens a page in a real browser that has no network."""

import shutil
from contextlib import contextmanager

import pytest


@contextmanager
def browser_page(path):
    """The page, and a list that gains every script error and every request for something that is not a local page."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    problems = []

    def requested(request):
        if not (request.url.startswith("data:") or request.url.startswith("file:") and request.is_navigation_request()):
            problems.append(request.url)

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_context(offline=True).new_page()
        page.on("request", requested)
        page.on("pageerror", problems.append)
        page.goto(path.as_uri())
        yield page, problems
