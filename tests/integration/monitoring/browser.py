"""The daemon's page in headless Chromium."""

import os
import shutil
import tempfile
from pathlib import Path

from selenium import webdriver
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from rig import PATIENCE_SECONDS, SOURCE_DIR, run, wait_for

FLAGS = [
    "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
    "--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage",
    "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--hide-scrollbars", "--disable-lcd-text", "--disable-extensions",
]


def find_program(name):
    path = shutil.which(name)
    assert path, f"{name} is not on PATH"
    return path


def enrol(home):
    """Makes certificates, and gives them to the browser of that home as docs/network.md says."""
    certs, store = home / "certs", home / ".pki/nssdb"
    for words in ["ca"], ["server", "server", "127.0.0.1"], ["client", "operator"]:
        run(SOURCE_DIR / "tools/slubd-certs", certs, *words)
    run("openssl", "pkcs12", "-export", "-in", "operator.crt", "-inkey", "operator.key",
        "-passout", "pass:", "-iter", "1", "-out", "operator.p12", cwd=certs)
    store.mkdir(parents=True)
    run("certutil", "-d", f"sql:{store}", "-N", "--empty-password")
    run("certutil", "-d", f"sql:{store}", "-A", "-n", "ca", "-t", "C,,", "-i", certs / "ca.crt")
    run("pk12util", "-d", f"sql:{store}", "-W", "", "-i", certs / "operator.p12")
    return certs


class Browser:
    def __enter__(self):
        self.home = tempfile.TemporaryDirectory()
        self.certs = enrol(Path(self.home.name))
        options = webdriver.ChromeOptions()
        options.binary_location = find_program("chromium")
        for flag in FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else []):
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
        options.ignore_local_proxy_environment_variables()
        # Nobody is there to choose the certificate in a dialogue.
        options.add_experimental_option("prefs", {
            "profile.content_settings.exceptions.auto_select_certificate": {
                "https://127.0.0.1:*,*": {"setting": {"filters": [{}]}}}})
        service = Service(find_program("chromedriver"), env={**os.environ, "HOME": self.home.name})
        self.driver = webdriver.Chrome(service=service, options=options)
        self.driver.set_page_load_timeout(PATIENCE_SECONDS)
        self.script = self.driver.execute_script
        return self

    def __exit__(self, *_):
        self.driver.quit()
        self.home.cleanup()

    def open(self, url):
        self.driver.get_log("browser")
        self.left_origin = self.script("return location.origin + '/'")
        self.resize(1280, 1000)
        self.set_scheme("light")
        self.driver.get(url)
        self.refresh_every("0.5 s")
        wait_for(lambda: self.text("#state").startswith("Live"))

    def refresh_every(self, choice):
        Select(self.find("#interval")).select_by_visible_text(choice)

    def resize(self, width, height):
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", {
            "width": width, "height": height, "deviceScaleFactor": 1, "mobile": False})

    def set_scheme(self, scheme):
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {
            "features": [{"name": "prefers-color-scheme", "value": scheme}]})

    def errors(self):
        """The open page's exceptions, failed loads and breaches of the content policy."""
        messages = (entry["message"] for entry in self.driver.get_log("browser"))
        return [message for message in messages if not message.startswith(self.left_origin)]

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def control(self, selector, text):
        return wait_for(lambda: self.script(
            "return [...document.querySelectorAll(arguments[0])]"
            ".find(node => node.textContent === arguments[1])", selector, text))

    def text(self, selector):
        """What can be seen of an element, with single spaces between its words."""
        return " ".join(self.script(
            "const node = document.querySelector(arguments[0]);"
            "return node.checkVisibility() ? node.innerText : ''", selector).split())

    def is_in_view(self, selector, vertically=True):
        """Whether an element is shown, and lies wholly within the window."""
        return self.script("""
            const node = document.querySelector(arguments[0]), box = node.getBoundingClientRect();
            return box.width > 0 && box.left >= 0 && box.right <= innerWidth &&
                (!arguments[1] || (box.top >= 0 && box.bottom <= innerHeight));""",
                           selector, vertically)

    def rows(self, section, *titles):
        head, *rows = self.script(
            "return [...document.querySelectorAll(`#${arguments[0]} tr`)].map(row =>"
            " [...row.cells].map(cell => cell.textContent.replaceAll('\\u00a0', ' ')))", section)
        return [tuple(row[head.index(title)] for title in titles) for row in rows]

    def pixels(self, canvas, swatch):
        """How many of a canvas's pixels have the colour of a swatch."""
        return self.script("""
            const canvas = document.querySelector(arguments[0]);
            const swatch = document.querySelector(arguments[1]);
            const colour = getComputedStyle(swatch).backgroundColor.match(/\\d+/g).map(Number);
            const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
            copy.drawImage(canvas, 0, 0);
            const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
            let found = 0;
            for (let at = 0; at < data.length; at += 4)
                found += colour.every((value, channel) => data[at + channel] === value);
            return found;""", canvas, swatch)
