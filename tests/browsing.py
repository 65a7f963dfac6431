"""The report in Chromium."""

import csv
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

SCREENS = {"desktop": (1280, 720), "phone": (360, 740)}


@contextmanager
def chromium():
    if not shutil.which("chromium"):
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@contextmanager
def opened(browser, file, screen="desktop"):
    """A report, which must need no network, raise no error and never scroll sideways."""
    width, height = SCREENS[screen]
    page, requests, faults = browser.new_page(viewport={"width": width, "height": height}), [], []
    page.set_default_timeout(15_000)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog), dialog.dismiss()))
    page.goto(file.as_uri())
    page.wait_for_selector(".advertiser")
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert all(url.startswith(("file:", "data:", "blob:")) for url in requests)
    assert not faults
    page.close()


def row_of(page, advertiser):
    return page.locator(".advertiser").filter(has=page.locator(".who").get_by_text(advertiser))


def downloaded(page):
    with page.expect_download() as download:
        page.click("#download")
    text = download.value.path().read_text("utf-8-sig")
    header, *lines = text.splitlines()
    # This reader makes a number of each cell that is not quoted.
    cells = csv.reader(lines, quoting=csv.QUOTE_NONNUMERIC)
    rows = ([None if cell == "" else cell for cell in row] for row in cells)
    return pd.DataFrame(rows, columns=next(csv.reader([header])))
