import shutil

import pytest
from playwright.async_api import async_playwright, expect

from support import need


def is_trouble(message):
    """A browser also logs it when the residents' page is told that a value is wrong."""
    is_refusal = message.location["url"].endswith("/input") and "status of 400" in message.text
    return message.type == "error" and not is_refusal


@pytest.fixture
async def page():
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    need(chromium, "Chromium")
    async with async_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        browser = await playwright.chromium.launch(executable_path=chromium, args=quiet)
        page, trouble = await browser.new_page(viewport={"width": 1280, "height": 1000}), []
        page.on("pageerror", trouble.append)
        page.on("dialog", trouble.append)
        page.on("console", lambda message: is_trouble(message) and trouble.append(message.text))
        page.on(
            "request",
            lambda r: r.url.startswith(("http://127.0.0.1", "file:")) or trouble.append(r.url),
        )
        expect.set_options(timeout=90_000)
        yield page
        await browser.close()
        assert trouble == []
