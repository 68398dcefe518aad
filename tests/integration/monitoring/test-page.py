#!/usr/bin/python3
"""The page of --http, in a real browser, on real daemons with real clients."""

import http.client
import http.server
import json
import math
import re
import threading

from selenium.webdriver import ActionChains, Keys

from browser import Browser
from history import NAMES, replay
from rig import (KIB, MIB, SLUB_ACKED, SLUB_EVICT, SLUB_MERGE, SLUB_PERSIST, SLUB_TRANSIENT,
                 Client, Daemon, expect, run_cases, wait_for)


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


class Proxy(http.server.ThreadingHTTPServer):
    """Serves a daemon under a prefix. `answers` has a status, a type and a body for each path that
    it answers itself, and `asked` has the paths so far."""
    PREFIX = "/hosts/a/"

    class Handler(http.server.BaseHTTPRequestHandler):
        server: "Proxy"

        def do_GET(self):
            if not self.path.startswith(Proxy.PREFIX):
                return self.send_error(404)
            target = self.path.removeprefix(Proxy.PREFIX)
            self.server.asked.append(path := target.partition("?")[0])
            if answer := self.server.answers.get(path):
                status, headers, body = answer[0], [("Content-Type", answer[1])], answer[2].encode()
            else:
                connection = http.client.HTTPConnection(self.server.daemon.address)
                connection.request("GET", "/" + target)
                response = connection.getresponse()
                status, headers, body = response.status, response.getheaders(), response.read()
            self.send_response_only(status)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body)

    def __init__(self, daemon):
        super().__init__(("127.0.0.1", 0), self.Handler)
        self.daemon, self.answers, self.asked = daemon, {}, []
        self.url = f"http://127.0.0.1:{self.server_port}{self.PREFIX}"
        daemon.world.enter_context(self)
        threading.Thread(target=self.serve_forever, args=(0.02,)).start()
        daemon.world.callback(self.shutdown)

    def show(self, history, second):
        statistics = replay(history)[second]["statistics"]
        self.answers["statistics"] = 200, "application/json", json.dumps(statistics)


def quantity(text):
    """The value of a size or a time, as the page or top writes it."""
    number, unit = re.findall(r"([\d.]+) ?(\w+)", text)[0]
    return float(number) * {"B": 1, "K": KIB, "M": MIB, "s": 1, "m": 60, "h": 3600}[unit[0]]


def expect_agreement(top, outlook, culprit):
    if top == "Growth is being measured":
        return expect((outlook, "Growing" in culprit), ("Measuring growth…", False))
    if top == "Growth 0: nothing keeps growing":
        return expect((outlook.split(",")[0], "Growing" in culprit), ("Steady", False))
    told = re.fullmatch(r"Growth \+(?P<heap>\S+)/s(, full in (?P<full>[^;]+))?; fastest: "
                        r"(channel )?(?P<name>\S+) (\((pid )?(?P<detail>.*)\) )?(pins )?"
                        r"\+(?P<rate>\S+)/s( in (?P<cache>[^;]+))?(; 1 more)?", top)
    shown = re.fullmatch(r"Growing by (?P<heap>.*?)/s(: full in about (?P<full>.*?)|, with .*?)\. "
                         r"Growing fastest: (?P<name>\S+) ((PID )?(?P<detail>.*?)) \| .*? "
                         r"\+(?P<rate>.*?)/s for \d+ \w+?(, in (?P<cache>\w+?))?(Also .*)?",
                         f"{outlook} {culprit}")
    assert told and shown, (top, outlook, culprit)
    expect((shown["name"], shown["detail"], shown["cache"], "Also" in culprit),
           (told["name"], told["detail"] or "channel", told["cache"], top.endswith("more")))
    for figure in "heap", "full", "rate":
        assert math.isclose(*(quantity(each[figure] or "0 s") for each in (told, shown)),
                            rel_tol=0.05), (top, outlook, culprit)


def test_it_agrees_with_top_at_every_second_of_the_histories(world, page):
    page.open(Daemon(world).url)
    page.refresh_every("paused")
    assert NAMES
    for name in NAMES:
        moments = replay(name)
        summaries = page.script("""
            return Promise.all([import("./model.js"), import("./summary.js")]).then(modules => {
                const [{ Model }, { showSummary }] = modules, model = new Model();
                const text = id => {
                    const node = document.getElementById(id).cloneNode(true);
                    node.querySelectorAll("br").forEach(br => br.replaceWith(" | "));
                    return node.textContent.replaceAll("\\u00a0", " ");
                };
                return JSON.parse(arguments[0]).map(statistics => {
                    showSummary(model.update(statistics));
                    return [text("outlook"), text("culprit"), text("warnings")];
                });
            });""", json.dumps([moment["statistics"] for moment in moments]))
        for moment, (outlook, culprit, warnings) in zip(moments, summaries, strict=True):
            expect_agreement(moment["top"][1], outlook, culprit)
            expect("failing" in warnings,
                   any(cache["failing"] for cache in moment["statistics"]["caches"]))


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
    assert page.text("#culprit").startswith("Holding most: <img src=x>\\xff channel 3 KiB")
    page.find("#channels input").send_keys("camera")
    expect(page.rows("channels", "Sent"), [("3",)])
    page.control("#caches a", "kmalloc-1k").click()
    wait_for(lambda: "queued in a channel 3" in page.text("#map-legend"))
    expect(page.errors(), [])


def test_claims_show_with_their_workers_and_inboxes_stay_apart(world, page):
    daemon = Daemon(world)
    front, worker = Client(daemon, "front"), Client(daemon, "<b>worker")
    for capacity in 2, 3:
        front.call("create_channel", None, capacity, 0)
    visit(page, daemon)
    inbox = f"(inbox:{front.pid})inbox of front PID {front.pid}"
    wait_for(lambda: page.rows("channels", "Name", "Queued"),
             [(inbox, "0 of 2"), (inbox, "0 of 3")])
    assert "Claimed" not in page.text("#channels thead")

    front.call("create_channel", "jobs", 8, SLUB_ACKED | SLUB_TRANSIENT)
    front.send("jobs", 8, 64, 1)
    worker.call("claim", "jobs", 3, True)
    front.send("jobs", 8, 64, 4)
    worker.call("claim", "jobs", 2)
    wait_for(lambda: page.rows("channels", "Name", "Queued", "Claimed", "Redelivered")[:2], [
        ("jobsacknowledged transient", "5 of 8", f"22 by <b>worker PID {worker.pid}",
         "3one tried 4 times"),
        (inbox, "0 of 2", "–", "–")])
    assert "Claimed" in page.text("#channels thead")
    assert "path, 2 claims" in page.text("#owners")
    expect(page.errors(), [])


def test_broadcasts_and_holds_are_explained(world, page):
    daemon = Daemon(world)
    camera, reader = Client(daemon, "camera"), Client(daemon, "<i>viewer</i>")
    camera.call("broadcast", ["a", "b", "c"], 2, 3 * MIB, 2)
    visit(page, daemon)
    wait_for(lambda: page.text("#kept"),
             "6 MiB is queued or held, and has no owner. Channel a has 6 MiB, the most of 3 "
             "channels. A broadcast object is in several channels, but in the heap only once.")
    assert "Queued or held 6 MiB" in page.text("#totals")
    assert page.text("#chart-legend").startswith("queued or held 6 MiB unused")

    for _ in range(128):
        reader.pin(camera, "version", 64 * KIB)
    who = f"<i>viewer</i> PID {reader.pid}"
    wait_for(lambda: page.text("#culprit"),
             f"Holding most: {who} pins 8 MiB, 12% of the heap, chiefly in version")
    assert f"14 MiB is queued or held, and has no owner. {who} pins 8 MiB." in page.text("#kept")
    expect(page.rows("owners", "Command", "Memory", "Caches")[0],
           ("<i>viewer</i>", "0 Bpins 8 MiB", "version 8 MiB"))
    assert "broadcast, or freed and held 128" in page.text("#map-legend")
    expect(page.script("return document.querySelectorAll('i').length"), 0)
    expect(page.errors(), [])


def test_maps_and_groups_have_their_own_bytes(world, page):
    daemon = Daemon(world)
    visit(page, daemon)
    wait_for(lambda: page.text("#extent"))
    assert not page.find("#maps").is_displayed()

    web, odd = Client(daemon, "web"), "<img src=x>\\xff"
    web.call("set_keys", "<img src=x>\udcff", (2048, 8 * MIB, SLUB_EVICT), range(2100), 1900)
    web.call("set_keys", "w" * 200, (2, 0, 0), range(2), 64)
    web.call("get_keys", "w" * 200, [0, 1, 1, 2])
    web.call("build_group", 4 * KIB, 512)
    web.send("jobs", 2, 64, 1)
    wait_for(lambda: page.rows("maps", "Name", "Entries", "Memory", "Hit rate", "Evictions"), [
        (odd, "2,048 of 2,048", "4 MiB of 8 MiB", "–", "52"),
        ("w" * 200, "2 of 2", "256 B", "75%", "–")])
    wait_for(lambda: "queued or held 64 B unused" in page.text("#chart-legend"))
    assert re.match(r"web .*2(\.0\d)? MiB in maps 4 MiB queued", page.text("#chart-legend"))
    assert page.text("#culprit").startswith(f"Holding most: {odd} map 4 MiB")
    assert "In maps 4 MiB" in page.text("#totals")
    assert page.rows("owners", "Caches")[0][0].startswith("kmalloc-4k 2 MiB")
    expect(page.text("#maps .warn"), "2")
    page.control("#caches a", "kmalloc-2k").click()
    wait_for(lambda: "in a map 2,048" in page.text("#map-legend"))
    page.control("#caches a", "kmalloc-4k").click()
    wait_for(lambda: f"web (PID {web.pid}) 512" in page.text("#map-legend"))
    for width in 375, 700, 1280:
        page.resize(width, 1500)
        expect(page.script("return [document.documentElement, ...document.querySelectorAll("
                           "'.scroller')].filter(node => node.scrollWidth > node.clientWidth)"), [])
        assert page.find("#maps td").size["width"] > 80
    expect(page.script("return document.querySelectorAll('img').length"), 0)
    expect(page.errors(), [])


def test_a_merged_cache_is_found_by_its_names(world, page):
    daemon, big, _ = populate(world)
    for name in "inode", "dentry":
        big.call("create", name, 200, SLUB_MERGE)
        big.allocate(name, 200, 10)
    daemon.count_afresh()
    page.open(daemon.url + "#cache=dentry")
    wait_for(lambda: page.text("#map-note").startswith("A tile is a slab"))
    assert f"big (PID {big.pid}) 20" in page.text("#map-legend")
    assert "serve the merged caches dentry, inode." in page.text("#merging")
    page.find("#caches input[type=search]").send_keys("inode")
    (found,) = names(page)
    assert found.endswith(" (inode, dentry)") and page.text("#caches .chosen").startswith(found)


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
    expect(page.text("#caches thead").count("whole cache"), 3)
    assert "Slabs whole cache" in page.text("#caches thead")
    page.find("#held-by").click()
    assert "whole" not in page.text("#caches thead")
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
    wait_for(lambda: page.text("#map-note").startswith("A tile"))
    of_big, of_small = (page.pixels("#map", f"#owners tr:nth-child({row}) .swatch")
                        for row in (1, 2))
    assert of_small > 0
    expect(of_big, 3 * of_small)

    ActionChains(page.driver).send_keys(Keys.TAB, Keys.ARROW_RIGHT).perform()
    assert re.match(r"Slab \d+ on node \d+, at offset 0x\w+: \d+ ", page.text("#map-note"))
    page.driver.get(daemon.url + "#cache=absent")
    wait_for(lambda: page.text("#map-note"), "There is no such cache.")
    expect(page.errors(), [])


def test_a_large_cache_has_pages_and_one_legend(world, page):
    daemon = Daemon(world)
    few, many = Client(daemon, "few"), Client(daemon, "many")
    few.allocate("tiny", 64, 33280)
    many.allocate("tiny", 64, 300000)
    visit(page, daemon)
    for shown, button in [("1–64", "next"), ("65–128", "previous"), ("1–64", "next")]:
        wait_for(lambda: page.text("#map-range").startswith(f"{shown} of "))
        assert re.match(rf"Objects in the whole cache: many \(PID {many.pid}\) 300,000 \([89]\d%\) "
                        rf"few \(PID {few.pid}\) 33,280 \(9%\)", page.text("#map-legend"))
        page.find(f"#map-{button}").click()
    assert page.driver.current_url.endswith("#cache=tiny")


def test_the_map_follows_the_suspect_until_the_user_chooses(world, page):
    proxy = Proxy(Daemon(world))
    proxy.show("two_leakers_among_noise", 2)
    page.open(proxy.url)
    expect(page.text("#cache-name"), "frame")
    proxy.show("two_leakers_among_noise", 30)
    wait_for(lambda: page.text("#cache-name"), "handle")

    page.resize(375, 600)
    for _ in range(2):
        page.script("scrollTo(0, 0)")
        page.control("#culprit a", "entry").click()
        wait_for(lambda: page.is_in_view("#cache-title"))
    proxy.show("ninth_cache", 30)
    wait_for(lambda: "in token" in page.text("#culprit"))
    expect(page.text("#cache-name"), "entry")


def test_a_pause_stops_the_map_too(world, page):
    daemon, _, small = populate(world)
    proxy = Proxy(daemon)
    daemon.count_afresh()
    page.open(proxy.url)
    wait_for(lambda: page.text("#map-note").startswith("A tile"))
    page.refresh_every("paused")
    page.control("#caches a", "shared").click()
    wait_for(lambda: page.text("#map-note"), "The map will load once the page is no longer paused.")
    assert f"small (PID {small.pid}) 100" in page.text("#map-legend")
    assert "slab/shared/map" not in proxy.asked
    page.refresh_every("0.5 s")
    wait_for(lambda: page.text("#map-note").startswith("A tile"))


def test_the_chart_tells_workers_apart_and_keeps_the_dead(world, page):
    daemon = Daemon(world)
    first, second = Client(daemon, "worker"), Client(daemon, "worker")
    first.allocate("buf", 4 * KIB, 512)
    second.allocate("buf", 4 * KIB, 256)
    visit(page, daemon)
    other = f"worker (PID {second.pid}) 1 MiB"
    wait_for(lambda: f"worker (PID {first.pid}) 2 MiB {other}" in page.text("#chart-legend"))
    page.script("document.querySelectorAll('#owners .named button')[1].focus()")
    first.kill()
    wait_for(lambda: f"worker (PID {first.pid}, ended) 0 B {other}" in page.text("#chart-legend"))
    expect(page.script("return document.activeElement.value.split(' ')[2]"), str(second.pid))
    assert page.pixels("#chart", "#chart-legend .swatch") > 0
    page.find("#chart").send_keys(Keys.ARROW_LEFT * 20)
    assert re.match(rf"\w+ \d\d:\d\d:\d\d worker \(PID {first.pid}, ended\) 2 MiB",
                    page.text("#chart-legend"))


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


def test_a_narrow_window_shows_long_commands_and_their_growth(world, page):
    proxy = Proxy(Daemon(world))
    proxy.show("restarted_worker", 30)
    status, kind, body = proxy.answers["statistics"]
    for name in "leak", "session":
        body = body.replace(json.dumps(name), json.dumps(name.upper() * 15))
    proxy.answers["statistics"] = status, kind, body
    page.open(proxy.url)
    for width in 375, 700, 1280:
        page.resize(width, 700)
        expect(page.script("return [document.documentElement, ...document.querySelectorAll("
                           "'.scroller')].filter(node => node.scrollWidth > node.clientWidth)"), [])
        for section in "owners", "caches":
            assert page.is_in_view(f"#{section} .rate.warn", vertically=False)
        label, cell = page.script("""
            const row = document.querySelector("#owners .rate.warn").closest("tr");
            return [row.querySelector("button"), row.cells[0]].map(
                node => node.getBoundingClientRect().toJSON());""")
        assert label["width"] > 60 and label["right"] <= cell["right"], (label, cell)

    proxy.answers["statistics"] = 503, "text/plain", ""
    wait_for(lambda: page.text("#away"))
    for width in 375, 700:
        page.resize(width, 700)
        assert page.script("""
            scrollTo(0, 300);
            const box = selector => document.querySelector(selector).getBoundingClientRect();
            return box("header").bottom <= box("#away").top &&
                box("#away").bottom <= box("main").top;""")


def test_the_error_page_of_a_proxy_is_not_shown(world, page):
    proxy = Proxy(Daemon(world))
    page.open(proxy.url)
    markup = "<html>\n<head><title>nginx</title></head></html>"
    for answer, reason in [((502, "text/html", markup), "status 502: Bad Gateway"),
                           ((200, "text/html", markup), "something else answers in its place"),
                           ((504, "text/plain", markup), "status 504: Gateway Timeout"),
                           ((200, "application/json", "{}"), "something else answers in its place"),
                           ((503, "text/plain", "slubd is busy\n"), "status 503: slubd is busy")]:
        proxy.answers["statistics"] = answer
        wait_for(lambda: page.text("#away").startswith(f"The daemon is away ({reason})."))


def test_it_works_over_mutual_tls(world, page):
    daemon, big, _ = populate(world, "--tls-cert", page.certs / "server.crt", "--tls-key",
                              page.certs / "server.key", "--tls-ca", page.certs / "ca.crt")
    assert daemon.url.startswith("https://")
    visit(page, daemon)
    wait_for(lambda: page.text("#map-note").startswith("A tile"))
    assert f"Holding most: big PID {big.pid}" in page.text("#culprit")
    expect(page.errors(), [])


def test_it_works_under_the_prefix_of_a_proxy(world, page):
    daemon, _, _ = populate(world)
    url = Proxy(daemon).url
    daemon.count_afresh()
    page.open(url)
    wait_for(lambda: page.text("#map-note").startswith("A tile"))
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
    rows = page.script("""
        return import("./history.js").then(({ History, SPANS }) => {
            const history = new History(), end = 14 * 86400000;
            for (let time = 0; time <= end; time += 10000) {
                if (time === end - 120000) {
                    history.interrupt();
                    time += 60000;
                }
                history.add({ time });
            }
            return SPANS.map(({ length }, at) => {
                const row = history.samples(at);
                return [row.length, (row.at(-1).time - row[0].time) / length,
                        row.filter(sample => sample.afterGap).length];
            });
        });""")
    for samples, coverage, _ in rows:
        assert samples <= 302 and math.isclose(coverage, 1, rel_tol=0.01), rows
    expect([gaps for _, _, gaps in rows], [1, 1, 0, 0])


with Browser() as browser:
    run_cases(globals(), browser)
