"""Rewrites report.png from the demo's report. It needs `make demo` first, and Chromium on PATH."""

import io
import shutil
import sys
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

PICTURE = Path(__file__).with_name("report.png")
WIDTH = 1240


def screenshot(report: Path) -> bytes:
    """Take the page from its top to the row of the event whose tag fails on Safari."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 720})
        page.goto(f"{report.resolve().as_uri()}#q=Safari")
        bottom = page.locator(".event").evaluate("x => x.getBoundingClientRect().bottom + scrollY")
        page.evaluate("scrollTo(0, 0)")
        return page.screenshot(
            full_page=True, clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + 8}
        )


if __name__ == "__main__":
    taken = screenshot(Path(sys.argv[1] if sys.argv[1:] else "bsa-demo/report.html"))
    image = Image.open(io.BytesIO(taken)).convert("RGB")
    image.quantize(256, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)
