#!/usr/bin/python3
"""The files in monitoring/, under the real promtool and a real Prometheus."""

import json
import re
import shutil
import urllib.parse
import urllib.request

from rig import (KIB, MIB, SLUB_ACKED, SLUB_PERSIST, SOURCE_DIR, Client, Daemon, expect, run,
                 run_cases, wait_for, wait_for_line)

RULES = SOURCE_DIR / "tools/monitoring/slubd.rules.yml"
CASES = SOURCE_DIR / "tests/integration/monitoring/rules.yml"
WITH_PROMETHEUS = SOURCE_DIR / "tests/rigs/with-prometheus"
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def alerts_in(path, key):
    return set(re.findall(rf"^ *- {key}: (\w+)", path.read_text(), re.MULTILINE))


def make_certificates(directory):
    """By the commands of docs/monitoring.md."""
    page = (SOURCE_DIR / "docs/monitoring.md").read_text()
    for arguments in re.findall(r"^\$ slubd-certs (.*)", page, re.MULTILINE):
        words = arguments.replace("host1.example", "127.0.0.1").split()
        run(SOURCE_DIR / "tools/slubd-certs", *words, cwd=directory)
    return directory / "certs"


class Prometheus:
    """With the sample configuration, changed only in its targets and intervals."""

    def __init__(self, world, plain, secure):
        sample = (SOURCE_DIR / "tools/monitoring/prometheus.yml").read_text()
        sample = re.sub(r'"127\.0\.0\.1:\d+"', f'"{plain.address}"', sample)
        sample = re.sub(r'"host1\.example:\d+"', f'"{secure.address}"', sample)
        expect(re.findall(r'targets: \["(.*)"\]', sample), [plain.address, secure.address])
        (world.dir / "prometheus.yml").write_text(sample.replace("15s", "500ms"))
        shutil.copy(RULES, world.dir)
        log = world.dir / "prometheus.log"
        process = world.start([WITH_PROMETHEUS, "prometheus", "--config.file=prometheus.yml",
                               "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"],
                              log, cwd=world.dir)
        self.address = wait_for_line(
            process, log, r'(?s)"Listening on" address=(\S+).*ready to receive web requests')[1]

    def query(self, expression, *labels):
        query = urllib.parse.urlencode({"query": expression})
        with HTTP.open(f"http://{self.address}/api/v1/query?{query}") as response:
            return {tuple(series["metric"][label] for label in labels): float(series["value"][1])
                    for series in json.load(response)["data"]["result"]}


def test_each_rule_fires_and_stays_quiet_as_it_should(world):
    run(WITH_PROMETHEUS, "promtool", "test", "rules", CASES)
    expect(alerts_in(CASES, "alertname"), alerts_in(RULES, "alert"))


def test_the_manual_lists_every_rule(world):
    page = (SOURCE_DIR / "docs/monitoring.md").read_text()
    expect(set(re.findall(r"^\| `(Slubd\w+)`", page, re.MULTILINE)), alerts_in(RULES, "alert"))


def test_prometheus_scrapes_two_daemons(world):
    certs = make_certificates(world.dir)
    plain = Daemon(world, "--size", "8M")
    secure = Daemon(world, "--tls-cert", certs / "host1.crt", "--tls-key", certs / "host1.key",
                    "--tls-ca", certs / "ca.crt")
    first, second = Client(plain, "first"), Client(secure, 'a"b\\c\n')
    first.allocate("orders", 256, 1000)
    second.allocate("orders", 256, 77)
    second.allocate('quote"d', KIB, 5, SLUB_PERSIST)
    second.call("create_channel", "a\udcff", 4, SLUB_ACKED)
    for _ in range(2):
        second.call("create_channel", None, 4, 0)
    second.send("a\udcff", 4, 64, 3)
    second.send("a\\xff", 4, 64, 1)
    second.call("set_keys", 'a"\udcff', (4, 0, 0), range(2), 64)
    second.call("get_keys", 'a"\udcff', [0, 1, 1])
    plain.count_afresh()
    secure.count_afresh()
    query = Prometheus(world, plain, secure).query

    # Each figure is waited for: a scrape that takes longer than the interval ends all of its
    # target's series until the next one.
    wait_for(lambda: query('slubd_cache_active_objects > 0', "job", "cache"), {
        ("slubd", "orders"): 1000, ("slubd-tls", "orders"): 77, ("slubd-tls", 'quote"d'): 5,
        ("slubd-tls", "kmalloc-64"): 4, ("slubd-tls", "kmalloc-128"): 2})
    wait_for(lambda: query("slubd_map_hits_total", "map"), {('a"\\xff',): 3})
    wait_for(lambda: query("slubd_channel_depth_objects", "channel"),
             {("a\\xff",): 3, ("a\\x5cxff",): 1})
    wait_for(lambda: query("slubd_client_bytes", "pid", "command"), {
        (str(first.pid), "first"): 256000, (str(second.pid), 'a"b\\c\\x0a'): 77 * 256})
    wait_for(lambda: query("sum(slubd_program_bytes)"), {(): 5 * KIB})
    wait_for(lambda: query("sum(slubd_heap_size_bytes)"), {(): 72 * MIB})

    rules = RULES.read_text()
    for metric in set(re.findall(r"\bslubd_\w+", rules)):
        wait_for(lambda: {metric: bool(query(metric))}, {metric: True})
    for rule in rules.split("- alert:")[1:]:
        metric = re.findall(r"\b(slubd_\w+|up\b)", rule)[0]
        wait_for(lambda: query(metric, *re.findall(r"\$labels\.(\w+)", rule)))
    page = (SOURCE_DIR / "docs/monitoring.md").read_text()
    for expression in re.findall(r"(?s)```promql\n(.*?)```", page)[0].splitlines():
        wait_for(lambda: expression.startswith("#") or query(expression))

    wait_for(lambda: query("ALERTS", "alertname"), {})
    first.allocate_until_refused("orders", 256)
    secure.kill()
    wait_for(lambda: set(query("ALERTS", "alertname", "job")), {
        ("SlubdHeapNearlyFull", "slubd"), ("SlubdAllocationsFailing", "slubd"),
        ("SlubdDown", "slubd-tls")})


run_cases(globals())
