"""The product against a second implementation, which also lies where a sidecar would not."""

import io
import socket
import struct

import cbor2
import pytest

import second_implementation as second
from anchor_mininet.process import free_address, wait_for
from harness import ROOT
from second_implementation import (
    ACCEPT,
    ANSWER,
    CLOSE,
    CONFIRM,
    DATA,
    EXCHANGE,
    KEEPALIVE,
    MORE,
    OFFER,
    PROBE,
    QUIET,
    RESEED,
)

LINES = (ROOT / "protocol/tests/vectors.txt").read_text().splitlines()
VECTORS = {name: bytes.fromhex(value) for name, value in (line.split(" = ") for line in LINES)}
FOREIGN_DPID, BAD_OPENFLOW, REVOKED = b"\x18", b"\x19", b"\x0e"
HELLO = struct.pack(">BBHI", 4, 0, 8, 1)


def key(byte):
    return bytes([byte]) * 32


def family(prefix):
    found = {name[len(prefix) :]: v for name, v in VECTORS.items() if name.startswith(prefix)}
    assert found
    return found.items()


def features_reply(dpid, version=4):
    return struct.pack(">BBHIQ16x", version, 6, 32, 1, dpid)


def test_the_vectors_of_derivations_hold_in_python():
    for label, value in family("derive/anchor v1 "):
        assert second.derive(key(1), label, b"a", b"bc") == value
    for epoch, value in family("ratchet/"):
        assert second.epoch_key(key(1), int(epoch)) == value
    for generator in (0, 1):
        chain = second.Chain(key(1), key(2), generator)
        keys = [chain.next() for _ in range(33)]
        chain.reseed(key(3))
        keys.append(chain.next())
        for at, value in family(f"idvv/{generator}/"):
            assert keys[int(at)] == value
    manager = second.derive(key(6), "manager recovery", b"main")
    device = second.derive(second.epoch_key(manager, 0), "device recovery", b"s1", b"\x5f" * 16)
    assert device == VECTORS["recovery/device key"]
    _, (generation, notice) = cbor2.loads(VECTORS["step/notice"][7:])
    before = second.epoch_key(manager, generation - 1)
    assert second.unseal(before, "notice", b"\x1d" * 16, notice)[1] == key(1)


def test_the_vectors_of_frames_open_with_libsodium():
    _, (epoch, nonce, _) = cbor2.loads(VECTORS["step/challenge"][7:])
    for name, frames in family("frames/"):
        protection, generator, rekey = name.split("/")
        policy = [int(protection != "encrypt"), None, int(generator != "salsa20")]
        epoch_key = second.epoch_key(key(1), epoch)
        direction = second.traffic(epoch_key, VECTORS["step/hello"], epoch, nonce, policy)[2]
        data = [b"firstsecond"] if rekey == "burst" else [b"first", b"second"]
        expected = [(ACCEPT, b""), *((DATA, body) for body in data)]
        expected += [(RESEED, key(3))] * (rekey != "session")
        expected += [(KEEPALIVE, b""), (MORE, b"more"), (CLOSE, REVOKED)]
        wire = io.BytesIO(frames)
        assert [direction.open(wire.read) for _ in expected] == expected
        assert wire.read() == b""


def test_the_vectors_of_the_key_exchange_hold_with_libsodium_and_kyber_py():
    vectors = dict(family("exchange/"))
    offer = second.Offer(vectors["initiator randomness"])
    assert offer.public == vectors["offer"]
    assert offer.finish(vectors["answer"], key(7))["exchange"] == vectors["secret"]

    hello = vectors["step/hello"]
    _, (epoch, nonce, proof) = cbor2.loads(vectors["step/challenge"][7:])
    for marked in (cbor2.loads(hello[7:])[1][3], nonce):
        assert second.features_of(marked) == QUIET | EXCHANGE
    ours, theirs, up, down = second.traffic(
        second.epoch_key(key(1), epoch), hello, epoch, nonce, second.DEFAULT_POLICY
    )
    assert (second.step(3, ours), theirs) == (vectors["step/proof"], proof)
    wire = io.BytesIO(vectors["responder frames"])
    assert down.open(wire.read) == (ANSWER, vectors["answer"])
    secret = offer.finish(vectors["answer"], second.transcript_of(hello, epoch, nonce))["exchange"]
    down.chain.reseed(secret)
    assert down.open(wire.read) == (ACCEPT, b"")
    sent = up.seal(OFFER, offer.public) + up.seal(CONFIRM, b"")
    up.chain.reseed(secret)
    assert sent + up.seal(DATA, b"first") + up.seal(PROBE, b"") == vectors["initiator frames"]


class Site:
    """A real controller's sidecar in front of a bare socket, and the Python switch."""

    def __init__(self, deployment, cleanup, features):
        self.deployment, plain = deployment, free_address()
        address = ("127.0.0.1", int(plain.rpartition(":")[2]))
        self.listener = cleanup.enter_context(socket.create_server(address))
        self.listener.settimeout(60)
        self.sidecar = deployment.add_controller("c0", plain)
        self.wait_for_controller()
        token = deployment.enrol("switch", "s1", "--dpid=0x1").read_text()
        self.switch = second.Switch(token, features)

    def wait_for_controller(self):
        wait_for("c0's link", lambda: self.deployment.query("device", "show", "c0")["online"])

    def accept(self):
        connection = self.listener.accept()[0]
        connection.settimeout(60)
        return connection.makefile("rwb")

    def converse(self, channel):
        controller = self.accept()
        messages = [struct.pack(">BBHI", 4, 2, 8 + n, n) + bytes(n) for n in (*range(70), 65527)]
        for message in messages:
            channel.send_frame(RESEED, key(7))
            channel.send_frame(DATA, message)
            assert controller.read(len(message)) == message
        controller.write(b"".join(messages))
        controller.flush()
        assert [channel.receive_frame() for _ in messages] == [(DATA, m) for m in messages]
        channel.send_frame(CLOSE, b"\0")
        assert controller.read() == b""


@pytest.fixture
def features():
    return QUIET | EXCHANGE


@pytest.fixture
def site(deployment, cleanup, features):
    return Site(deployment, cleanup, features)


@pytest.mark.parametrize("features", [0, QUIET | EXCHANGE], ids=["no features", "all features"])
@pytest.mark.parametrize(
    "settings", [["--rekey=message"], ["--protection=authenticate", "--generator=sha512"]]
)
def test_it_joins_associates_resumes_and_recovers(site, settings, features):
    site.deployment.manage("group", "set", "default", *settings)
    site.converse(site.switch.associate())
    site.converse(channel := site.switch.resume())
    for connection in (site.switch.claim, site.switch.linked, channel):
        assert len(connection.exchanges) == bool(features & EXCHANGE)
    site.deployment.destroy_anchor()
    site.deployment.recover()
    site.switch.open_parcel()
    site.wait_for_controller()
    site.converse(site.switch.associate())


def test_a_probe_gets_a_keepalive(site):
    channel = site.switch.associate()
    channel.send_frame(PROBE, b"")
    assert channel.receiving.open(channel.read) == (KEEPALIVE, b"")


@pytest.mark.parametrize(
    "bad", [bytes(32), key(9) + b"\xff\xff"], ids=["low-order point", "unreduced coefficient"]
)
def test_a_bad_offer_gets_no_answer_and_ends_the_link_or_channel(site, bad, monkeypatch):
    site.switch.associate()

    def send_bad_offer(connection):
        connection.send_frame(OFFER, bad + VECTORS["exchange/offer"][len(bad) :])
        assert not connection.read(1).startswith(bytes([ANSWER]))
        raise ConnectionAbortedError

    monkeypatch.setattr(second.Connection, "send_offer", send_bad_offer)
    for connect in (site.switch.resume, site.switch.link):
        with pytest.raises(ConnectionAbortedError):
            connect()
    for daemon in (site.sidecar, site.deployment.anchor):
        wait_for(
            "a refusal", lambda d=daemon: d.metric("anchor_refusals_total", reason="malformed")
        )


@pytest.mark.parametrize(
    ("frames", "delivered", "reason"),
    [
        ([HELLO + features_reply(2)], HELLO, FOREIGN_DPID),
        ([features_reply(1), features_reply(2, version=0x7F)], features_reply(1), FOREIGN_DPID),
        ([HELLO, features_reply(2)[:8], features_reply(2)[8:]], HELLO, BAD_OPENFLOW),
        ([struct.pack(">BBHIQ", 4, 6, 16, 1, 2)], b"", BAD_OPENFLOW),
        ([struct.pack(">BBHI", 4, 2, 4, 1) + features_reply(2)], b"", BAD_OPENFLOW),
    ],
    ids=["behind a hello", "a later one", "split", "short", "behind a bad length"],
)
def test_invariant_3_a_lying_sidecar_cannot_smuggle_a_datapath_id(site, frames, delivered, reason):
    channel, controller = site.switch.associate(), site.accept()
    channel.socket.sendall(b"".join(channel.sending.seal(DATA, body) for body in frames))
    assert channel.receive_frame() == (CLOSE, reason)
    assert controller.read() == delivered


def test_invariant_9_a_sidecar_that_ignores_its_revocation_is_cut_off(site):
    channel, controller = site.switch.associate(), site.accept()
    assert "Not acknowledged by: s1." in site.deployment.manage("device", "revoke", "s1")
    assert channel.receive_frame() == (CLOSE, REVOKED)
    assert controller.read() == b""
    handle = second.derive(site.switch.root, "association handle")[:16]
    hello = second.step(1, ["openflow", handle, 0, key(0)])
    assert second.Connection(site.switch.controller).round_trip(hello)[0] == 0
