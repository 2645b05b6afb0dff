"""Invariant 14: copied keys and a recording open nothing that has had the key exchange."""

import os
import signal
import socket
import struct
from pathlib import Path

import cbor2
import pytest
from kyber_py.ml_kem import ML_KEM_768

import second_implementation as second
from anchor_mininet.deployment import Deployment
from anchor_mininet.process import PATIENCE, free_address, run, wait_for
from emulated import EchoController, endpoint, wait_connected, wait_linked
from listener import Listener, Recording
from second_implementation import ANSWER, CONFIRM, DATA, EXCHANGE, OFFER
from test_bounds import memory

SECRET = struct.pack(">BBHI", 4, 2, 24, 7) + b"between two ends"
SERVICES = {"claim", "device", "manager", "openflow"}


def listen_in(cleanup, directory, exchange, binary=None):
    """Runs a network, and returns the frames that the listener opens, by service.

    `binary` is the program of the manager and the sidecars.
    """
    recording, listener = Recording(cleanup), Listener()
    network = cleanup.enter_context(Deployment(directory))
    listener.copy_files(directory)
    if exchange != "auto":
        network.manage("group", "set", "default", "--exchange", exchange)
    network.manager_binary = binary or network.manager_binary
    network.add_controller("c0", EchoController(cleanup).address, binary=binary)
    token = network.enrol("switch", "s1", "--dpid=0x1")
    listener.copy_files(directory)
    address = free_address()
    switch = network.sidecar("switch", token, address, "--listen", address, binary=binary)
    wait_connected(switch, 1).socket.close()
    if not binary:
        wait_for("a stored association", lambda: has_association(switch))
    listener.copy_files(directory)
    with wait_connected(switch, 1) as bridge:
        assert bridge.echoes(SECRET)
        listener.copy_files(directory)

    opened = {service: [] for service in SERVICES}
    for conversation in recording.conversations():
        opened[conversation.service] += listener.read(conversation)
    return opened


def has_association(sidecar):
    path = sidecar.state / "associations"
    return path.exists() and cbor2.loads(path.read_bytes()[9:-32])[4]


def identity(sidecar):
    return cbor2.loads((sidecar.state / "sidecar.state").read_bytes()[9:-32])[0]


def services_read(opened):
    return {service for service in opened if any(kind == DATA for kind, _ in opened[service])}


@pytest.mark.parametrize("exchange", ["auto", "hybrid"])
def test_invariant_14_every_file_and_a_recording_open_nothing(cleanup, tmp_path, exchange):
    opened = listen_in(cleanup, tmp_path, exchange)
    # It holds the right key for each service, and gets as far as the public keys.
    kinds = {service: {kind for kind, _ in frames} for service, frames in opened.items()}
    assert kinds == {service: {OFFER, ANSWER, CONFIRM} for service in SERVICES}


def test_the_same_listener_reads_a_channel_under_none(cleanup, tmp_path):
    opened = listen_in(cleanup, tmp_path, "none")
    assert opened["openflow"].count((DATA, SECRET)) == 2
    assert services_read(opened) == {"openflow"}


def test_the_same_listener_reads_every_connection_of_release_0_1_0(
    cleanup, tmp_path, release_0_1_0
):
    opened = listen_in(cleanup, tmp_path, "auto", release_0_1_0)
    assert opened["openflow"].count((DATA, SECRET)) == 2
    assert services_read(opened) == SERVICES


def restart_with_leaping_clock(daemon, seconds):
    """Returns a function that moves the daemon's clock on by `seconds`."""
    library = daemon.log_file.with_suffix(".so")
    source = Path(__file__).with_name("leaping_clock.c")
    run("cc", "-shared", "-fPIC", f"-DLEAP={seconds}", "-o", library, source)
    daemon.env = {**daemon.env, "LD_PRELOAD": str(library)}
    daemon.restart_as(daemon.binary)
    return lambda: daemon.process.send_signal(signal.SIGUSR2)


class Responders:
    """An anchor and a controller's sidecar. Each answers a connection's offers once a minute."""

    def __init__(self, deployment, cleanup):
        self.controller = deployment.add_controller("c0", EchoController(cleanup).address)
        both = deployment.anchor, self.controller
        self.leaps = [restart_with_leaping_clock(daemon, 61) for daemon in both]
        wait_linked(self.controller)
        wait_for("c0's link", lambda: deployment.query("device", "show", "c0")["online"])

    def pass_a_minute(self):
        for leap in self.leaps:
            leap()


def test_invariant_14_a_sidecar_exchanges_again_within_the_hour(deployment, cleanup):
    responders = Responders(deployment, cleanup)
    switch = deployment.add_switch("s1", 1)
    wait_linked(switch)
    recording = Recording(cleanup)
    pass_59_minutes = restart_with_leaping_clock(switch, 59 * 60)
    wait_linked(switch)
    bridge = cleanup.enter_context(wait_connected(switch, 1))
    handle = identity(switch)[0][2]

    def exchanges(service):
        """How many each connection has had, oldest first."""
        recorded = [one for one in recording.conversations() if one.service == service]
        recorded = [one for one in recorded if service != "device" or one.handle == handle]
        return [sum(frame[0] == CONFIRM for frame in one.frames[0]) for one in recorded]

    def link_survives_a_leap():
        links = exchanges("device")
        responders.pass_a_minute()
        pass_59_minutes()
        wait_for("an exchange on the channel", lambda: exchanges("openflow")[-1] > 1)
        wait_for("one on a link", lambda: sum(exchanges("device")) > sum(links))
        return len(exchanges("device")) == len(links)

    # A link that is owed an answer at the leap is made anew, and so needs another.
    assert any(link_survives_a_leap() for _ in range(5))
    assert bridge.echoes(SECRET)


def left_in_memory(daemon, sidecar, exchanges):
    """The names of the secrets that `daemon` has kept. It must hold the link key of `sidecar`."""
    # The highest of a ratchet's keys is the same for 2**28 epochs.
    _, (in_use, *_) = identity(sidecar)[1]
    image = memory(daemon)
    assert in_use in image, "the search must be able to find a key"
    return [name for secrets in exchanges for name, secret in secrets.items() if secret in image]


def exchange_again(connection, converse):
    """Keeps conversing meanwhile, and once more, to know that the confirmation was taken."""
    connection.send_offer()
    wait_for("an answer", lambda: converse() or len(connection.exchanges) == 2)
    converse()


def test_invariant_5_a_responder_exchanges_again_and_keeps_no_secret_in_memory(deployment, cleanup):
    responders = Responders(deployment, cleanup)
    switch = second.Switch(deployment.enrol("switch", "s1", "--dpid=0x1").read_text(), EXCHANGE)
    channel = switch.associate()

    def echo():
        channel.send_frame(DATA, SECRET)
        assert channel.receive_frame() == (DATA, SECRET)

    def recheck():
        switch.linked.send([2, 9, [2, []]])
        assert switch.linked.receive(3) == [9, [3, []]]

    def assert_nothing_is_kept():
        with_anchor = switch.claim.exchanges + switch.linked.exchanges
        controller = responders.controller
        assert left_in_memory(deployment.anchor, controller, with_anchor) == []
        assert left_in_memory(controller, controller, channel.exchanges) == []

    echo()
    assert_nothing_is_kept()
    responders.pass_a_minute()
    exchange_again(channel, echo)
    exchange_again(switch.linked, recheck)
    assert_nothing_is_kept()


def answer_link(server, ratchet):
    """Plays the anchor up to a greeting. Returns the connection and its exchange's secrets."""
    while True:
        connection = server.accept()[0]
        connection.settimeout(PATIENCE)
        read = connection.makefile("rb").read
        hello = read(7)
        hello += read(int.from_bytes(hello[5:], "big"))
        kind, contents = cbor2.loads(hello[7:])
        if kind == 1:
            break
        connection.close()  # It asked for a parcel.
    epoch, nonce = contents[2], second.nonce_offering(EXCHANGE)
    key = second.later_key(*ratchet, epoch)
    theirs, ours, receiving, sending = second.traffic(
        key, hello, epoch, nonce, second.DEFAULT_POLICY
    )
    connection.sendall(second.step(2, [epoch, nonce, ours]))
    proof = second.step(3, theirs)
    assert read(len(proof)) == proof

    _, offer = receiving.open(read)
    private = os.urandom(32)
    ml_kem, ciphertext = ML_KEM_768.encaps(offer[32:])
    answer = second.x25519_public(private) + ciphertext
    transcript = second.transcript_of(hello, epoch, nonce)
    secrets = second.exchange_secrets(ml_kem, private, offer[:32], offer, answer, transcript)
    connection.sendall(sending.seal(ANSWER, answer))
    sending.chain.reseed(secrets["exchange"])
    assert receiving.open(read) == (CONFIRM, b"")
    receiving.chain.reseed(secrets["exchange"])
    # The greeting that a welcome brings shows that both ends have the same secret.
    connection.sendall(sending.seal(DATA, cbor2.dumps([0, bytes(32)])))
    assert receiving.open(read)[0] == DATA
    return connection, secrets


def test_invariant_5_no_initiator_keeps_an_exchanges_secret_in_memory(deployment, cleanup):
    switch = deployment.add_switch("s1", 1)
    wait_linked(switch)
    deployment.anchor.stop()
    server = cleanup.enter_context(socket.create_server(endpoint(deployment.address)))
    server.settimeout(PATIENCE)
    connection, secrets = answer_link(server, identity(switch)[1])
    with connection:
        assert left_in_memory(switch, switch, [secrets]) == []
