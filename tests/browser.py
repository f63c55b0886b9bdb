"""What the tests of pages share. The `page` fixture is in report/conftest.py."""

import os
from pathlib import Path


async def keep_picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        await page.screenshot(path=Path(folder, name), full_page=True)
