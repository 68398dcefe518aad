#!/usr/bin/python3
"""The page of --http, in a real browser, on real daemons with real clients."""

import http.client
import http.server
import math
import re
import threading

from selenium.webdriver import ActionChains, Keys

from browser import Browser
from rig import KIB, SLUB_PERSIST, Client, Daemon, expect, run_cases, wait_for


def populate(world, *options):
    daemon = Daemon(world, *options)
    big, small, gone = (Client(daemon, name) for name in ("big", "small", "gone"))
    big.allocate("pages", 4096, 1024)
    big.allocate("shared", 256, 300)
    small.allocate("shared", 256, 100)
    gone.allocate("a-index", 64, 16, SLUB_PERSIST)
    gone.kill()
    return daemon, big, small


def visit(page, daemon):
    daemon.count_afresh()
    page.open(daemon.url)


def names(page, section="caches", title="Name"):
    return [name for name, in page.rows(section, title)]


def test_figures_are_what_was_allocated(world, page):
    daemon, big, small = populate(world)
    visit(page, daemon)
    wait_for(lambda: page.rows("owners", "Command", "PID", "Memory", "Objects", "Caches"), [
        ("big", str(big.pid), "4.07 MiB", "1,324", "pages 4 MiB, shared 75 KiB"),
        ("small", str(small.pid), "25 KiB", "100", "shared 25 KiB"),
        ("gone", "persistent", "1 KiB", "16", "a-index 1 KiB")])
    expect(page.rows("caches", "Name", "Size", "Objects", "Owned"), [
        ("pages", "4 KiB", "1,024", "4 MiB"),
        ("shared", "256 B", "400", "100 KiB"),
        ("a-index", "64 B", "16", "1 KiB")])
    expect({pages for pages, in page.rows("nodes", "Pages")}, {"small, 4 KiB"})
    assert "of 64 MiB" in page.text("#extent")
    assert f"Holding most: big PID {big.pid}" in page.text("#culprit")
    expect(page.errors(), [])


def test_channels_show_the_fullest_first(world, page):
    daemon = Daemon(world)
    visit(page, daemon)
    wait_for(lambda: page.text("#extent"))
    assert not page.find("#channels").is_displayed()

    camera, gone = Client(daemon, "camera"), Client(daemon, "gone")
    camera.send("<img src=x>\udcff", 100, 1000, 3)
    gone.send("stuck", 2, 64, 2)
    gone.kill()
    wait_for(lambda: page.rows("channels", "Name", "Queued", "Lengths", "Memory", "Open in"), [
        ("stuck", "2 of 2", "128 B", "128 B", "nobody"),
        ("<img src=x>\\xff", "3 of 100", "2.93 KiB", "3 KiB", f"camera PID {camera.pid}")])
    wait_for(lambda: re.search(r": channels and holds 3.13 KiB, .* channel is <img src=x>\\xff$",
                               page.text("#culprit")))
    page.find("#channels input").send_keys("camera")
    expect(page.rows("channels", "Sent"), [("3",)])
    page.control("#caches a", "kmalloc-1k").click()
    wait_for(lambda: "queued in a channel 3" in page.text("#map-legend"))
    expect(page.errors(), [])


def test_tables_sort_and_filter(world, page):
    daemon, _, _ = populate(world)
    visit(page, daemon)
    wait_for(lambda: names(page), ["pages", "shared", "a-index"])
    page.control("#caches th button", "Name").click()
    expect(names(page), ["a-index", "pages", "shared"])
    page.control("#caches th button", "Name").send_keys(Keys.ENTER)
    expect(names(page), ["shared", "pages", "a-index"])
    expect(page.text("#caches th[aria-sort=descending]"), "Name")

    page.control("#owners td button", "small").click()
    expect(page.rows("caches", "Name", "Objects"), [("shared", "100")])
    page.find("#held-by").click()
    page.find("#caches input[type=search]").send_keys("AGE")
    expect(names(page), ["pages"])
    page.find("#owners input").send_keys("nobody has this")
    assert page.text("#owners").endswith("Nothing matches.")


def test_a_click_shows_the_map_in_the_owners_colours(world, page):
    daemon, big, small = populate(world)
    visit(page, daemon)
    page.control("#caches a", "shared").click()
    wait_for(lambda: f"small (PID {small.pid}) 100" in page.text("#map-legend"))
    assert f"big (PID {big.pid}) 300" in page.text("#map-legend")
    of_big, of_small = (page.pixels("#map", f"#owners tr:nth-child({row}) .swatch")
                        for row in (1, 2))
    assert of_small > 0
    expect(of_big, 3 * of_small)

    ActionChains(page.driver).send_keys(Keys.TAB, Keys.ARROW_RIGHT).perform()
    assert re.match(r"Slab \d+ on node \d+, at offset 0x\w+: \d+ ", page.text("#map-note"))
    page.driver.get(daemon.url + "#cache=absent")
    wait_for(lambda: page.text("#map-note"), "There is no such cache.")
    expect(page.errors(), [])


def test_the_map_of_a_large_cache_has_pages(world, page):
    daemon = Daemon(world)
    client = Client(daemon, "many")
    client.allocate("tiny", 64, 40000)
    visit(page, daemon)
    for shown, button in [("32,768", "next"), ("7,232", "previous"), ("32,768", "next")]:
        wait_for(lambda: f"(PID {client.pid}) {shown}" in page.text("#map-legend"))
        page.find(f"#map-{button}").click()


def test_the_culprit_is_who_grows_and_not_who_is_largest(world, page):
    daemon, _, small = populate(world)
    visit(page, daemon)
    wait_for(lambda: page.text("#outlook").startswith("Steady"))
    page.script("arguments[0].focus()", page.control("#owners td button", "small"))
    small.allocate("leaked", 1024, 20)
    wait_for(lambda: re.match(rf"Growing fastest: small PID {small.pid} 45 KiB, 0% of the "
                              r"heap; \+.*/s, chiefly in leaked$", page.text("#culprit")))
    assert re.match(r"Growing by .*/s: full in about", page.text("#outlook"))

    small.allocate("leaked", 1024, 8000)
    wait_for(lambda: names(page, "owners", "Command"), ["small", "big", "gone"])
    expect(page.text(":focus"), "small")
    assert page.pixels("#chart", "#owners tr:first-child .swatch") > 0
    page.find("#chart").send_keys(Keys.ARROW_LEFT * 20)
    assert re.search(r"\d\d:\d\d:\d\d .*small (25|45) KiB", page.text("#chart-legend"))


def test_a_quota_that_is_reached_is_a_warning(world, page):
    daemon = Daemon(world, "--quota", "1M")
    client = Client(daemon, "greedy")
    client.allocate("blocks", 4 * KIB, 128)
    visit(page, daemon)
    wait_for(lambda: page.rows("owners", "Quota"), [("50% of 1 MiB",)])
    expect(page.text("#warnings"), "")
    client.allocate_until_refused("blocks", 4 * KIB)
    wait_for(lambda: page.text("#warnings"), "Allocations are failing in blocks. "
             f"greedy PID {client.pid} has reached its quota of 1 MiB.")


def test_names_stay_text(world, page):
    daemon = Daemon(world)
    cache = "<b>&amp;\"'?#%2f+\\.json"
    client = Client(daemon, "<img src=x>\n\udcff")
    client.allocate(cache, 64, 10)
    client.allocate(cache, 64, 5, SLUB_PERSIST)
    client.allocate("__proto__", 64, 100)
    command = "<img src=x>\\x0a\\xff"
    visit(page, daemon)
    wait_for(lambda: names(page, "owners", "Command"), [command, command])
    expect(names(page), ["__proto__", cache])
    page.control("#caches a", cache).click()
    wait_for(lambda: f"{command} (persistent) 5" in page.text("#map-legend"))
    expect(page.text("#cache-name"), cache)
    expect(page.script("return document.querySelectorAll('img, b').length"), 0)
    expect(page.errors(), [])


def test_an_absent_daemon_is_shown_and_its_return_too(world, page):
    daemon, _, _ = populate(world)
    visit(page, daemon)
    wait_for(lambda: names(page), ["pages", "shared", "a-index"])
    daemon.kill()
    wait_for(lambda: "The daemon is away (no connection). These figures" in page.text("#away"))
    assert page.driver.title.startswith("Away")
    expect(names(page), ["pages", "shared", "a-index"])

    daemon.start()
    Client(daemon, "new").allocate("fresh", 64, 1)
    wait_for(lambda: names(page), ["pages", "shared", "a-index", "fresh"])
    expect(page.text("#away"), "")
    assert "% full" in page.driver.title


def test_it_fits_a_narrow_window_and_follows_the_dark_scheme(world, page):
    daemon, big, _ = populate(world)
    big.allocate("w" * 127, 64, 100000)
    visit(page, daemon)
    page.resize(360, 700)
    page.set_scheme("dark")
    wait_for(lambda: page.text("#cache-name"), "w" * 127)
    expect(page.script("return document.documentElement.scrollWidth"), 360)
    wait_for(lambda: page.script("const map = document.getElementById('map');"
                                 "return !map.hidden && map.width === map.clientWidth"))
    background = page.find("body").value_of_css_property("background-color")
    assert max(map(int, re.findall(r"\d+", background))) < 64


def test_it_works_under_the_prefix_of_a_proxy(world, page):
    daemon, big, _ = populate(world)

    class Proxy(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if not self.path.startswith("/hosts/a/"):
                return self.send_error(404)
            connection = http.client.HTTPConnection(daemon.address)
            connection.request("GET", self.path.removeprefix("/hosts/a"))
            response = connection.getresponse()
            self.send_response_only(response.status)
            for header in response.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(response.read())

    proxy = world.enter_context(http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy))
    threading.Thread(target=proxy.serve_forever, args=(0.02,)).start()
    world.callback(proxy.shutdown)
    url = f"http://127.0.0.1:{proxy.server_port}/hosts/a/"
    daemon.count_afresh()
    page.open(url)
    wait_for(lambda: f"big (PID {big.pid}) 1,024" in page.text("#map-legend"))
    links = page.script("return [...document.links].map(link => link.href)")
    expect([link for link in links if not link.startswith(url)], [])
    expect(page.errors(), [])


def test_thousands_of_caches_and_clients_make_a_small_document(world, page):
    daemon = Daemon(world, "--size", "256M", "--min-order", "0")
    for _ in range(4):
        client = Client(daemon, "worker")
        for _ in range(499):
            client.connect()
    for number in range(4000):
        client.allocate(f"cache-{number}", 64, 1)
    visit(page, daemon)
    wait_for(lambda: page.text("#caches .pager"), "1–15 of 4,000 ‹ ›")
    expect(page.text("#owners .pager"), "1–10 of 2,000 ‹ ›")
    assert page.script("return document.querySelectorAll('*').length") < 1000
    page.control("#caches th button", "Name").click()
    page.control("#caches .pager button", "›").click()
    expect(names(page), [f"cache-{number}" for number in range(15, 30)])
    page.find("#caches input[type=search]").send_keys("3999")
    expect(names(page), ["cache-3999"])


def test_weeks_of_history_take_no_more_room(world, page):
    page.open(Daemon(world).url)
    rows, rate = page.script("""
        return import("./history.js").then(({ Growth, History, SPANS }) => {
            const history = new History(), growth = new Growth(), end = 14 * 86400000;
            let rateOf;
            for (let time = 0; time <= end; time += 10000) {
                if (time === end - 120000) {
                    history.interrupt();
                    time += 60000;
                }
                history.add({ time });
                rateOf = growth.measure(time, new Map([["leak", Math.max(0, time - end + 60000)]]));
            }
            return [SPANS.map(({ length }, at) => {
                const row = history.samples(at);
                return [row.length, (row.at(-1).time - row[0].time) / length,
                        row.filter(sample => sample.afterGap).length];
            }), rateOf("leak")];
        });""")
    for samples, coverage, _ in rows:
        assert samples <= 302 and math.isclose(coverage, 1, rel_tol=0.01), rows
    expect([gaps for _, _, gaps in rows], [1, 1, 0, 0])
    expect(rate, 1000)


with Browser() as browser:
    run_cases(globals(), browser)
