"""Mutual TLS, on both addresses and in slubctl."""
import errno
import json
import os
import select
import shutil
import signal
import socket
import ssl
import tempfile
import unittest
import warnings
from pathlib import Path

import rig
from rig import Daemon, authority, call, get, greet, main, receive, run, tls_context, tls_options

OURS, THEIRS = authority("ours"), authority("theirs")


def openssl(*words):
    run("openssl", *words).check_returncode()


for role in "client", "server":
    shutil.copy(OURS / f"{role}.key", OURS / f"expired-{role}.key")
    openssl("req", "-new", "-key", OURS / f"{role}.key", "-subj", "/CN=old", "-out", OURS / "csr")
    openssl("x509", "-req", "-in", OURS / "csr", "-CA", OURS / "ca.crt", "-CAkey", OURS / "ca.key",
            "-days", "0", "-out", OURS / f"expired-{role}.crt")


def certs(*words):
    run(rig.SOURCE_DIR / "tools/slubd-certs", *words).check_returncode()


def scratch(source=None):
    directory = Path(tempfile.mkdtemp(dir=rig.SCRATCH.name))
    for name in ("ca.crt", "ca.key", "ca.crl", "client.crt", "client.key") if source else ():
        shutil.copy(source / name, directory)
    return directory


def joined(*paths):
    whole = scratch() / "joined"
    whole.write_text("".join(path.read_text() for path in paths))
    return whole


def custom_list(signer, *options, extensions="", revoked=None):
    """One that slubd-certs would not make."""
    directory = scratch()
    serial = revoked and run("openssl", "x509", "-in", revoked, "-noout", "-serial").stdout[7:-1]
    (directory / "index").write_text(
        f"R\t99991231235959Z\t200101000000Z\t{serial}\tunknown\t/CN=-\n" if serial else "")
    (directory / "config").write_text(f"database = {directory}/index\ndefault_md = default\n"
                                      f"crl_extensions = list\n[list]\n{extensions}\n")
    openssl("ca", "-config", directory / "config", "-name", "default", "-gencrl", "-cert",
            signer / "ca.crt", "-keyfile", signer / "ca.key", "-out", directory / "crl", *options)
    return directory / "crl"


def scoped_list(scope, signer=OURS, **options):
    return custom_list(signer, "-crldays", "1", **options,
                       extensions=f"issuingDistributionPoint = critical,@point\n[point]\n{scope}")


def tls_config(directory, trusted=None):
    words = tls_options(directory, "server", trusted)
    return "".join(f"{key[2:]} = {path}\n" for key, path in zip(words[::2], words[1::2]))


def answers(daemon, tls):
    """What each address says to a valid request."""
    said = []
    for port, sent in ((daemon.listen, rig.frame(rig.HELLO, {1: 1})),
                       (daemon.http, rig.request("/healthz"))):
        try:
            peer = daemon.connect(port, tls)
            peer.sendall(sent)
            said.append(receive(peer, 8))
        except (ConnectionError, ssl.SSLError):
            said.append(b"")
    return said


class Tls(unittest.TestCase):
    def start(self, directory=OURS, **options):
        return Daemon(self, *tls_options(directory, "server"), **options)

    def slubctl(self, host, options, *words):
        return run(os.environ["SLUBCTL"], "--host", host, *options, *words)

    def test_a_client_administers_but_gets_no_memory(self):
        daemon = self.start()
        tls = tls_context(OURS, OURS / "client")
        self.slubctl(f":{daemon.listen}", tls_options(OURS, "client"), "resize",
                     "64M").check_returncode()
        self.assertRegex(get(daemon.connect(daemon.http, tls), "/meminfo",
                             headers="Host: any.example.org\r\n").body, rb"HeapTotal: +65536 kB")
        layout = rig.decode(call(daemon.connect(daemon.listen, tls), rig.HELLO, {1: 1})[1][3])[2]
        peer = daemon.connect(daemon.listen, tls)
        if call(peer, rig.HELLO, {1: 1, 2: layout})[0]:
            peer = greet(daemon.connect(daemon.listen, tls))
        for kind in rig.ATTACH, rig.GROW, rig.PUBLISH, rig.RECOUNT:
            self.assertEqual(call(peer, kind, {})[0], errno.EPERM, kind)
        self.assertEqual(json.loads(daemon.slubctl("--json", "clients"))["clients"], [])

    def test_a_long_reply_arrives_whole(self):
        daemon = self.start(config="".join(f"[cache c{at}]\nsize = 8\n" for at in range(1000)))
        remote = self.slubctl(f":{daemon.listen}", tls_options(OURS, "client"), "--json",
                              "slabinfo")
        peer = daemon.connect(daemon.http, tls_context(OURS, OURS / "client"))
        wanted = json.loads(daemon.slubctl("--json", "slabinfo"))["caches"]
        for text in remote.stdout, get(peer, "/slabinfo.json").body, get(peer, "/slab.json").body:
            self.assertTrue(json.loads(text)["caches"] == wanted)

    def test_a_wrong_expired_or_missing_certificate_gets_nothing(self):
        daemon = self.start()
        for version in ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3:
            for pair in (THEIRS / "client", OURS / "expired-client", OURS / "server", None,
                         OURS / "client"):
                tls = tls_context(OURS, pair)
                tls.maximum_version = version
                self.assertEqual([len(answer) for answer in answers(daemon, tls)],
                                 [8, 8] if pair == OURS / "client" else [0, 0], (pair, version))
        daemon.await_log("refused a peer's certificate")
        self.assertEqual(daemon.log().count("refused a peer's certificate"), 1)

    def test_an_intermediate_authority_is_trusted_alone_or_through_its_root(self):
        root, middle = scratch(), scratch()
        signer = ["-CA", f"{root}/ca.crt", "-CAkey", f"{root}/ca.key"]
        for directory, options in (root, signer[:0]), (middle, signer):
            openssl("req", "-x509", "-newkey", "ed25519", "-noenc", "-subj",
                    f"/CN={directory.name}", "-addext", "basicConstraints=critical,CA:TRUE",
                    "-keyout", directory / "ca.key", "-out", directory / "ca.crt", *options)
        certs(middle, "client", "client")
        with open(middle / "client.crt", "a") as chain:
            chain.write((middle / "ca.crt").read_text())
        for trusted in root, middle:
            daemon = Daemon(self, *tls_options(OURS, "server", trusted))
            peer = daemon.connect(daemon.http, tls_context(OURS, middle / "client"))
            self.assertEqual(get(peer, "/healthz").status, 200)
        certs(middle, "client", "other")
        certs(middle, "revoke")
        certs(middle, "revoke", "client")
        daemon = Daemon(self, *tls_options(OURS, "server", middle), "--tls-crl", middle / "ca.crl")
        self.assertFalse(any(answers(daemon, tls_context(OURS, middle / "client"))))
        self.assertTrue(all(answers(daemon, tls_context(OURS, middle / "other"))))

    def test_plain_text_gets_at_most_an_alert(self):
        for answer in answers(self.start(), None):
            self.assertIn(answer[:1], (b"", b"\x15"))

    def test_tls_before_1_2_is_refused(self):
        tls = tls_context(OURS, OURS / "client")
        tls.set_ciphers("ALL:@SECLEVEL=0")
        with warnings.catch_warnings(action="ignore"):
            tls.minimum_version = tls.maximum_version = ssl.TLSVersion.TLSv1_1
        daemon = self.start()
        with self.assertRaisesRegex(ssl.SSLError, "ALERT_PROTOCOL_VERSION"):
            daemon.connect(daemon.http, tls)

    def test_slubctl_checks_the_daemon_and_says_what_is_wrong(self):
        secure, plain = self.start(), Daemon(self)
        for host, options, complaint in (
            (f"localhost:{secure.listen}", tls_options(OURS, "client"), "hostname mismatch"),
            (f"127.0.0.2:{self.start(address='127.0.0.2:0').listen}", tls_options(OURS, "client"),
             "IP address mismatch"),
            (f":{secure.listen}", tls_options(OURS, "client", THEIRS), "is not trusted"),
            (f":{secure.listen}", tls_options(THEIRS, "client", OURS), "refused this client"),
            (f":{secure.listen}", tls_options(OURS, "expired-client"), "has expired"),
            (f":{secure.listen}", tls_options(OURS, "client")[:4], "tls-ca"),
            (f":{secure.listen}", [], "does it need --tls-cert"),
            (f":{plain.listen}", tls_options(OURS, "client"), "does it have a tls-cert"),
        ):
            result = self.slubctl(host, options, "meminfo")
            self.assertIn(complaint, result.stderr)
            self.assertEqual((bool(result.returncode), result.stdout), (True, ""))

    def test_a_broken_set_up_does_not_start(self):
        os.mkfifo(OURS / "pipe")
        openssl("pkey", "-in", OURS / "server.key", "-aes128", "-passout", "pass:word", "-out",
                OURS / "locked.key")
        good = tls_options(OURS, "server")
        cut, unfit = joined(OURS / "ca.crl", OURS / "ca.crl"), scratch()
        os.truncate(cut, cut.stat().st_size - 50)
        openssl("req", "-x509", "-newkey", "ed25519", "-noenc", "-subj", "/CN=unfit", "-addext",
                "keyUsage=keyCertSign", "-keyout", unfit / "ca.key", "-out", unfit / "ca.crt")
        old = custom_list(OURS, "-crl_lastupdate", "200101000000Z", "-crl_nextupdate",
                          "200102000000Z")
        second = custom_list(OURS, "-crldays", "1")
        for options, complaint in (
            (good[2:], "tls-cert is missing"),
            (good[:4], "tls-ca is missing"),
            (good + ["--tls-ca", OURS / "absent"], "No such file"),
            (good + ["--tls-ca", OURS / "pipe"], "not a regular file"),
            (good + ["--tls-ca", OURS / "ca.key"], "as tls-ca: it is not a certificate"),
            (good + ["--tls-cert", OURS / "ca.key"], "as tls-cert: it is not a certificate"),
            (good + ["--tls-key", OURS / "ca.crt"], "as tls-key: it is not a private key"),
            (good + ["--tls-key", OURS / "locked.key"], "passphrase"),
            (good + ["--tls-key", THEIRS / "server.key"], "does not belong"),
            (tls_options(OURS, "expired-server"), "has expired"),
            (tls_options(OURS, "client"), "is not for a server"),
            (["--tls-crl", OURS / "ca.crl"], "tls-cert is missing"),
            (good + ["--tls-crl", OURS / "absent"], "as tls-crl: No such file"),
            (good + ["--tls-crl", OURS / "ca.crt"], "it is not a revocation list"),
            (good + ["--tls-crl", joined()], "it is not a revocation list"),
            (good + ["--tls-crl", cut], "it is not a revocation list"),
            (good + ["--tls-crl", THEIRS / "ca.crl"], "is not signed by an authority of tls-ca"),
            (good + ["--tls-crl", old], "has expired"),
            (good + ["--tls-crl", joined(OURS / "ca.crl", second)], "in two versions"),
            (good + ["--tls-ca", unfit / "ca.crt", "--tls-crl",
                     custom_list(unfit, "-crldays", "1")], "lacks cRLSign"),
            (good + ["--tls-ca", joined(OURS / "ca.crt", OURS / "ca.crl")], "only as tls-crl"),
            (good + ["--tls-crl", scoped_list("onlyCA = TRUE")], "not for the certificates of"),
            (good + ["--tls-crl", scoped_list("onlysomereasons = superseded")], "only some"),
            (good + ["--tls-crl", scoped_list("indirectCRL = TRUE")], "an indirect one"),
            *((good + ["--tls-crl", custom_list(OURS, "-crldays", "1", extensions=line)], complaint)
              for line, complaint in (("2.5.29.27 = critical,DER:02:01:01", "is a delta"),
                                      ("1.2.3.4 = critical,DER:05:00", "unknown critical"))),
        ):
            for action in ["--check-config"], ["--socket", OURS / "control"]:
                result = run(os.environ["SLUBD"], "--config", os.devnull, "--http", ":0",
                             "--allow-plain", *options, *action)
                self.assertIn(complaint, result.stderr)
                self.assertEqual(result.returncode, 2)

    def test_reload_takes_good_certificates_only_and_judges_open_connections(self):
        live = scratch()

        def install(source, *names):
            for name in names:
                shutil.copy(source / name, live)

        install(OURS, "ca.crt", "server.crt", "server.key")
        daemon = self.start(live)
        old = tls_context(OURS, OURS / "client")
        install(THEIRS, "ca.crt", "server.crt")
        daemon.reload()
        self.assertIn("the certificates stay", daemon.log())
        framed, web = greet(daemon.connect(daemon.listen, old)), daemon.connect(daemon.http, old)
        self.assertEqual(get(web, "/healthz").status, 200)

        install(THEIRS, "server.key")
        daemon.reload()
        self.assertEqual(call(framed, rig.CENSUS, {})[0], errno.EACCES)
        self.assertEqual(get(web, "/healthz").status, 403)
        self.assertEqual(answers(daemon, tls_context(THEIRS, OURS / "client")), [b"", b""])
        self.assertTrue(all(answers(daemon, tls_context(THEIRS, THEIRS / "client"))))

    def test_reload_follows_the_file_to_other_certificates(self):
        daemon = Daemon(self, config=tls_config(OURS))
        daemon.reload(tls_config(OURS, THEIRS))
        self.assertEqual(answers(daemon, tls_context(OURS, OURS / "client")), [b"", b""])
        self.assertTrue(all(answers(daemon, tls_context(OURS, THEIRS / "client"))))

    def test_reload_says_that_tls_cannot_be_turned_on_or_off(self):
        plain, secure = Daemon(self), Daemon(self, config=tls_config(OURS))
        plain.reload(tls_config(OURS))
        secure.reload("")
        for daemon in plain, secure:
            self.assertIn("warning: the change of tls-cert needs a restart", daemon.log())
        self.assertTrue(all(answers(secure, tls_context(OURS, OURS / "client"))))

    def test_a_revoked_client_is_shut_out_from_the_next_reload(self):
        ca = scratch(OURS)
        certs(ca, "client", "other")
        daemon = Daemon(self, *tls_options(OURS, "server"), "--tls-crl", ca / "ca.crl")
        lost = tls_context(OURS, ca / "client")
        certs(ca, "revoke", "client")
        framed, web = greet(daemon.connect(daemon.listen, lost)), daemon.connect(daemon.http, lost)
        self.assertEqual(get(web, "/healthz").status, 200)
        daemon.reload()
        self.assertEqual(call(framed, rig.CENSUS, {})[0], errno.EACCES)
        self.assertIn(b"certificate revoked", get(web, "/healthz").body)
        for lost.maximum_version in ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3:
            self.assertEqual(answers(daemon, lost), [b"", b""])
        daemon.await_log("refused a peer's certificate: certificate revoked")
        self.slubctl(f":{daemon.listen}", tls_options(ca, "other"), "shrink").check_returncode()

    def test_a_list_with_a_distribution_point_judges_certificates_that_name_none(self):
        ca = scratch(OURS)
        certs(ca, "client", "lost")
        for name in "here", "elsewhere":
            openssl("req", "-config", os.devnull, "-x509", "-newkey", "ed25519", "-noenc", "-subj",
                    f"/CN={name}", "-CA", ca / "ca.crt", "-CAkey", ca / "ca.key", "-addext",
                    f"crlDistributionPoints=URI:urn:{name}", "-keyout", ca / f"{name}.key", "-out",
                    ca / f"{name}.crt")
        daemon = Daemon(self, *tls_options(OURS, "server"), "--tls-crl",
                        scoped_list("fullname = URI:urn:here", revoked=ca / "lost.crt"))
        for name, status in ("client", 0), ("here", 0), ("lost", 1), ("elsewhere", 1):
            result = self.slubctl(f":{daemon.listen}", tls_options(ca, name), "meminfo")
            self.assertEqual(result.returncode, status, name)
        daemon.await_log("certificate revoked")

    def test_the_certificates_pass_strict_checks(self):
        tls = tls_context(OURS, OURS / "client")
        tls.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_CRL_CHECK_LEAF
        tls.load_verify_locations(OURS / "ca.crl")
        self.assertTrue(all(answers(self.start(), tls)))

    def test_a_half_close_cuts_no_reply_short(self):
        daemon = self.start()
        peer = daemon.connect(daemon.http, tls_context(OURS, OURS / "client"))
        peer.sendall(rig.request("/metrics"))
        socket.socket.shutdown(peer, socket.SHUT_WR)
        head, _, body = receive(peer).partition(b"\r\n\r\n")
        self.assertIn(b"Content-Length: %d\r" % len(body), head)

    def test_without_a_good_list_nobody_is_served(self):
        ca = scratch(OURS)
        daemon = Daemon(self, *tls_options(OURS, "server"), "--tls-crl", ca / "ca.crl", "--tls-ca",
                        joined(OURS / "ca.crt", THEIRS / "ca.crt"))
        tls = tls_context(OURS, OURS / "client")
        self.assertEqual(answers(daemon, tls_context(OURS, THEIRS / "client")), [b"", b""])
        (ca / "ca.crl").write_text("")
        daemon.reload()
        self.assertIn("error: the network serves nobody until a reload succeeds", daemon.log())
        self.assertEqual(get(daemon.connect(daemon.http, tls), "/healthz").status, 403)
        refused = self.slubctl(f":{daemon.listen}", tls_options(OURS, "client"), "check")
        self.assertIn("could not reload its TLS files", refused.stderr)
        joined(OURS / "ca.crl", THEIRS / "ca.crl").rename(ca / "ca.crl")
        daemon.reload()
        for directory in OURS, THEIRS:
            peer = daemon.connect(daemon.http, tls_context(OURS, directory / "client"))
            self.assertEqual(get(peer, "/healthz").status, 200)

    def test_a_reload_that_never_reaches_the_lists_shuts_everyone_out(self):
        tls = tls_context(OURS, OURS / "client")
        for lists, status in (f"tls-crl = {OURS}/ca.crl\n", 403), ("", 200):
            good = tls_config(OURS) + lists
            daemon = Daemon(self, config=good)
            for bad, end in (good + "typo = 1\n", "nothing was reloaded"), ("", "reloaded the"):
                daemon.reload(bad, end)
                self.assertEqual(get(daemon.connect(daemon.http, tls), "/healthz").status, status)
                daemon.reload(good)
                self.assertEqual(get(daemon.connect(daemon.http, tls), "/healthz").status, 200)

    def test_a_new_gateway_has_the_trust_of_the_old_one(self):
        ca = scratch(OURS)
        daemon = Daemon(self, *tls_options(OURS, "server", ca), "--tls-crl", ca / "ca.crl")
        daemon.may_lose_gateway = True
        tls = tls_context(OURS, OURS / "client")
        (ca / "ca.crl").rename(ca / "away")
        for status in 200, 403:
            os.kill(old := daemon.gateway(), signal.SIGKILL)
            daemon.gateway(other_than=old)
            self.assertEqual(get(daemon.connect(daemon.http, tls), "/healthz").status, status)
            daemon.reload()

    def test_a_reload_does_not_wait_for_a_stopped_gateway(self):
        daemon = Daemon(self, config=tls_config(OURS))
        peer = daemon.connect(daemon.http, tls_context(OURS, OURS / "client"))
        os.kill(gateway := daemon.gateway(), signal.SIGSTOP)
        daemon.reload(tls_config(OURS, THEIRS))
        peer.sendall(rig.request("/healthz"))
        os.kill(gateway, signal.SIGCONT)
        self.assertEqual(receive(peer, 12), b"HTTP/1.1 403")

    def test_a_stop_amid_replies_is_clean(self):
        daemon = Daemon(self, *tls_options(OURS, "server"))
        tls = tls_context(OURS, OURS / "client")
        peers = [daemon.connect(daemon.http, tls) for _ in range(50)]
        gateway = daemon.gateway()
        os.kill(gateway, signal.SIGSTOP)
        for peer in peers:
            peer.sendall(rig.request("/", "HEAD") * 100)
        os.kill(gateway, signal.SIGCONT)
        rig.wait_until(lambda: len(select.select(peers, [], [], 0)[0]) > len(peers) / 2)
        daemon.stop()


main(Tls)
