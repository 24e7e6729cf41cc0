"""Retakes docs/images from the synthetic demo: `python tools/screenshots.py`. Needs Chromium."""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from playwright.sync_api import Browser, expect, sync_playwright

IMAGES = Path(__file__).parents[1] / "docs" / "images"
EVENING, NIGHT = "2025-11-19T17:30", "2025-11-20T01:10"


def wait_until(api: httpx.Client, instant: str) -> None:
    while api.get("/overview").json()["now"] < instant:
        time.sleep(0.2)


def driver_page(browser: Browser, api: httpx.Client) -> None:
    sessions = api.get("/sessions", params={"state": "open"}).json()["items"]
    charger = next(each["charger"] for each in sessions if each["energy_kwh"] < 0.1)
    token = api.post("/tokens", json={"name": charger, "role": "driver", "charger": charger})
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(token.raise_for_status().json()["link"])
    page.get_by_role("textbox", name="Energy").fill("12")
    expect(page.get_by_role("radio", name=re.compile("Green.*Ready by"))).to_be_enabled()
    page.wait_for_timeout(1000)
    page.screenshot(path=IMAGES / "driver.png", full_page=True)
    page.close()


def operator_page(browser: Browser, link: str) -> None:
    page = browser.new_page(viewport={"width": 1360, "height": 900})
    page.goto(link)
    expect(page.get_by_text("Other load", exact=True)).to_be_visible()
    # The page's parts are fetched separately, and disagree if the demo steps in between.
    while not re.search(r"(?s)Charging now\s+(\d+).*Cars \1 kW", page.inner_text("body")):
        page.wait_for_timeout(100)
    page.screenshot(path=IMAGES / "console.png", full_page=True)


def main() -> None:
    expect.set_options(timeout=30_000)
    argv = [sys.executable, "-m", "wattherd", "demo", "--watch"]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(argv, cwd=folder, stderr=subprocess.PIPE, text=True) as demo,
        sync_playwright() as playwright,
    ):
        try:
            link = next(line.split()[-1] for line in demo.stderr if "Watch it at" in line)
            url, token = link.split("/#")
            headers = {"Authorization": f"Bearer {token}"}
            api = httpx.Client(base_url=f"{url}/api/v1", headers=headers, timeout=60)
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            wait_until(api, EVENING)
            driver_page(browser, api)
            wait_until(api, NIGHT)
            operator_page(browser, link)
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
