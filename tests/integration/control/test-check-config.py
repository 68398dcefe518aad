"""--check-config, held against real starts and reloads."""
import os
import re
import resource
import subprocess
import tempfile
import unittest
from pathlib import Path

import rig
from rig import Daemon, main


def cache(name, size, reserve, more=""):
    return f"[cache {name}]\nsize = {size}\nreserve = {reserve}\n{more}\n"


class CheckConfig(unittest.TestCase):
    def setUp(self):
        self.directory = Path(tempfile.mkdtemp(dir=rig.SCRATCH.name))
        self.socket = self.directory / "control"
        self.prefix = []

    def command(self, text, *options):
        (self.directory / "config").write_text(text)
        return [*self.prefix, os.environ["SLUBD"], "--config", self.directory / "config",
                "--socket", self.socket, "--size", "16M", "--hugepages", "off", *options]

    def check(self, text, *options):
        return rig.run(*self.command(text, *options), "--check-config")

    def starts(self, text, *options):
        with subprocess.Popen(self.command(text, *options), stderr=subprocess.PIPE,
                              text=True) as daemon:
            started = any("listening on" in line for line in daemon.stderr or ())
            daemon.terminate()
        return started

    def assert_both_refuse(self, complaint, text, *options):
        result = self.check(text, *options)
        self.assertIn(complaint, result.stderr)
        self.assertEqual(result.returncode, 2)
        self.assertFalse(self.starts(text, *options))

    def assert_same_limit(self, complaint, config, *options):
        """The largest reserve that passes the check starts, and the next one does not."""
        good, bad = 0, 1 << 20
        while bad - good > 1:
            middle = (good + bad) // 2
            if self.check(config(middle), *options).returncode:
                bad = middle
            else:
                good = middle
        self.assertTrue(self.starts(config(good), *options), config(good))
        self.assert_both_refuse(complaint, config(bad), *options)

    def test_a_reserve_passes_exactly_if_it_starts(self):
        for size, more, options in (("1M", "", ""), ("100", "hwcache-align = yes", ""),
                                    ("3000", "debug = Z", ""), ("70000", "align = 4K", ""),
                                    ("200", "", "--debug Z,a --min-order 0")):
            self.assert_same_limit("config:1: the reserve of the cache a needs",
                                   lambda count: cache("a", size, count, more), *options.split())

    def test_reserves_count_together(self):
        size = f"{64 + 2 * (os.cpu_count() or 1)}M"
        self.assert_same_limit("config:5: the reserves up to the cache b",
                               lambda count: cache("a", "1M", 30) + cache("b", "5000", count),
                               "--size", size)

    def test_dma_reserves_must_be_lockable(self):
        limit = min(4 << 20, resource.getrlimit(resource.RLIMIT_MEMLOCK)[1])
        self.prefix = ["prlimit", f"--memlock={limit}"]
        if os.geteuid() == 0:
            self.prefix += ["setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"]
        self.assert_same_limit("locked memory", lambda count: cache("a", "4K", count, "dma = yes"))

    def test_what_else_a_start_refuses(self):
        file = self.directory / "file"
        file.touch()
        self.assert_both_refuse("objects of 20 MiB", "[cache a]\nsize = 20M\n")
        self.assert_both_refuse("config:1: cannot use the directory", f"backing-dir = {file}\n")
        self.assert_both_refuse("cannot create the directory", "", "--backing-dir",
                                self.directory / "absent/heap")
        self.assert_both_refuse("is not a socket", "", "--socket", file)
        self.assert_both_refuse("No such file", "", "--socket", self.directory / "absent/control")
        self.assert_both_refuse("Not a directory", "", "--socket", file / "control")
        self.assert_both_refuse("pages", "", "--hugepages", "require", "--size", "2048G")
        self.prefix = ["prlimit", "--fsize=1000000"]
        self.assert_both_refuse("ulimit -f", "")

    def test_a_reserve_must_fit_the_memory(self):
        objects = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") >> 20
        self.assertIn("the memory of the machine",
                      self.check(cache("a", "1M", objects), "--size", "4096G").stderr)

    def test_no_option_takes_another_or_nothing_for_its_value(self):
        usage = rig.run(os.environ["SLUBD"], "--help").stdout
        options = re.findall(r"^  (--[a-z-]+) \S+  ", usage, re.MULTILINE)
        self.assertIn("--backing-dir", options)
        for option in options:
            self.assertIn(f"{option} needs a value, but '--size=16M'",
                          self.check("", option, "--size=16M").stderr)
            self.assertIn(f"{option} takes", self.check("", option, "").stderr)
        self.prefix = ["env", "-C", self.directory]
        self.check("", "--backing-dir=-heap", "--socket", "./-control").check_returncode()

    def test_it_leaves_nothing_behind(self):
        self.check("", "--backing-dir", self.directory / "heap").check_returncode()
        self.assertEqual(os.listdir(self.directory), ["config"])

    def test_a_reload_is_judged_by_the_heap_as_it_is_now(self):
        text = cache("a", "128K", 300)
        options = "--size", "32M", "--max-size", "128M"
        daemon = Daemon(self)
        self.socket = daemon.socket
        self.assertIn("size is 32 MiB", self.check(text, *options).stderr)
        daemon.slubctl("resize", "128M")
        result = self.check(text, *options)
        result.check_returncode()
        self.assertIn("warning: a reload will work, but a start", result.stderr)
        daemon.reload(text)
        rig.wait_until(lambda: daemon.get("/slab/a/reserve").body == b"300\n")

    def test_the_reload_of_a_unit_passes_without_its_socket(self):
        self.prefix = ["env", "MAINPID=1"]
        self.check(cache("a", "1M", 30)).check_returncode()

    def test_a_stored_heap_may_have_been_resized(self):
        options = "--backing-dir", self.directory / "heap"
        self.assertEqual(self.check(cache("a", "1M", 30), *options).returncode, 2)
        self.assertTrue(self.starts("", *options))
        self.check(cache("a", "1M", 30), *options).check_returncode()


main(CheckConfig)
