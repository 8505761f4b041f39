import shutil

import pytest


# Not for the whole session: playwright holds this thread's event loop, which other tests need.
@pytest.fixture(scope="module")
def browser():
    binary = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if binary is None:
        pytest.skip("Chromium is not installed (apt-get install chromium)")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=binary)
        yield browser
        browser.close()


@pytest.fixture
def visit(browser):
    """Open a file offline, far from UTC. The test fails on any error, dialog or request for something else."""
    context = browser.new_context(offline=True, timezone_id="America/Denver", viewport={"width": 1280, "height": 900})
    context.set_default_timeout(120_000)
    problems = []

    def open_page(path):
        page, address = context.new_page(), path.as_uri()
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("request", lambda request: request.url == address or problems.append(request.url))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        page.goto(address)
        return page

    yield open_page
    context.close()
    assert problems == []
