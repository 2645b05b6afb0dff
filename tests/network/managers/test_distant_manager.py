"""A manager far from its anchor, or with dead addresses ahead of the live one."""

import contextlib
import socket
import threading
import time

from anchor_mininet.process import free_address
from emulated import endpoint


class SlowPath:
    """A proxy that holds each read for `delay` seconds, and counts the reads from each caller."""

    def __init__(self, cleanup, target, delay, address=None):
        self.address = address or free_address()
        self.target, self.delay, self.messages = target, delay, []
        self.listener = cleanup.enter_context(socket.create_server(endpoint(self.address)))
        cleanup.callback(self.listener.shutdown, socket.SHUT_RDWR)
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=self.listener.accept()[:1]).start()

    def _carry(self, caller):
        sent = []
        self.messages.append(sent)
        with caller, socket.create_connection(endpoint(self.target)) as anchor:
            back = threading.Thread(target=self._pump, args=(anchor, caller, []))
            back.start()
            self._pump(caller, anchor, sent)
            back.join()

    def _pump(self, source, sink, record):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                record.append(data)
                time.sleep(self.delay)
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)


def hide_anchor(site):
    """Moves the anchor to an address that the manager does not know."""
    hidden = free_address()
    site.anchor.stop()
    site.serve(hidden)
    return hidden


def test_a_revocation_crosses_a_path_whose_first_answer_takes_four_seconds(site, cleanup):
    site.enrol("s1", 1)
    path = SlowPath(cleanup, hide_anchor(site), delay=2)
    # Only the handshake needs to be slow.
    threading.Timer(5, setattr, (path, "delay", 0)).start()
    assert "Revoked s1" in site.run(f"device revoke s1 --anchor {path.address}")


def test_two_slow_addresses_run_side_by_side_and_one_gets_the_proof(site, cleanup):
    hidden = hide_anchor(site)
    paths = [SlowPath(cleanup, hidden, delay=1) for _ in range(2)]
    site.run(f"random --hex --anchor {paths[0].address} --anchor {paths[1].address}")
    loser, winner = sorted(len(sent) for path in paths for sent in path.messages)
    assert loser == 1
    assert winner > 2


def test_silent_addresses_do_not_wait_in_line(site, cleanup):
    """One after another, these would outlast the test's patience."""
    silent = [free_address() for _ in range(32)]
    for address in silent:
        cleanup.enter_context(socket.create_server(endpoint(address)))
    options = " ".join(f"--anchor {address}" for address in silent)
    assert site.query(f"status {options}")["addresses"] == [site.address]
    assert "0 of 0 devices" in site.recover(site.address, manager_options=options)
