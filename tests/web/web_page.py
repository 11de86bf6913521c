"""Chromium, and the daemon's page in it."""

import os
import shutil
from contextlib import contextmanager

import pytest
from peer import wait_until
from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.by import By

FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking "
    "disable-component-update disable-sync window-size=1400,1000"
)


@contextmanager
def open_browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs the Debian packages chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    for flag in FLAGS.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


class Page:
    def __init__(self, browser, site):
        self.browser, self.site, self.client = browser, site, site.client

    def open(self):
        self.browser.get("about:blank")
        self.browser.get_log("browser")
        self.browser.get(self.site.url)
        self.wait_for("#contact", "live")

    def find(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def get_texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)"
        return self.browser.execute_script(script, selector)

    def wait_for(self, selector, expected_text):
        wait_until(lambda: expected_text in "".join(self.get_texts(selector)))

    def get_position(self, node):
        """Return the position of `node` in canvas pixels."""
        script = """const [id, done] = arguments;
            import("./map.js").then(({map}) => done(map.nodes.get(id)));"""
        map_node = self.browser.execute_async_script(script, node)
        return complex(map_node["sx"], map_node["sy"])

    def click(self, *nodes):
        """Click on one node, or midway between two."""
        corner = self.find("#map").location
        position = sum(map(self.get_position, nodes)) / len(nodes) + complex(
            corner["x"], corner["y"]
        )
        actions = ActionBuilder(self.browser, duration=0)
        actions.pointer_action.move_to_location(round(position.real), round(position.imag)).click()
        actions.perform()

    def read_pixels_between(self, a, b, radius):
        """Return the RGBA bytes of a square around the midpoint of nodes `a` and `b`."""
        position = (self.get_position(a) + self.get_position(b)) / 2
        script = """const [x, y, r] = arguments;
            const pen = document.getElementById("map").getContext("2d");
            return [...pen.getImageData(x - r, y - r, 2 * r, 2 * r).data];"""
        return bytes(self.browser.execute_script(script, position.real, position.imag, radius))

    def has_colour_between(self, a, b, colour):
        data, expected = self.read_pixels_between(a, b, 7), bytes.fromhex(colour[1:])
        pixels = (data[start : start + 3] for start in range(0, len(data), 4))
        return any(
            all(abs(a - b) < 8 for a, b in zip(pixel, expected, strict=True)) for pixel in pixels
        )

    def list_console_errors(self):
        return [entry for entry in self.browser.get_log("browser") if entry["level"] == "SEVERE"]
