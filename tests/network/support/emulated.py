"""A switch and a controller that are only sockets, for tests that need many or broken ones."""

import selectors
import socket
import struct
import threading

from anchor_mininet.process import PATIENCE, free_address, wait_for


def endpoint(address):
    host, _, port = address.rpartition(":")
    return host, int(port)


class EchoController:
    """Sends every byte back. It reads nothing while `running` is clear."""

    def __init__(self, cleanup):
        self.address = free_address()
        self.listener = socket.create_server(endpoint(self.address), backlog=1024)
        self.running, self.connections, self.accepted = threading.Event(), set(), 0
        self.running.set()
        self._stopped = False
        thread = threading.Thread(target=self._serve)
        thread.start()
        cleanup.callback(self._stop, thread)

    def _stop(self, thread):
        self._stopped = True
        self.running.set()
        thread.join()
        for connection in (self.listener, *self.connections):
            connection.close()

    def _serve(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self.listener, selectors.EVENT_READ)
            while self.running.wait() and not self._stopped:
                for key, _ in selector.select(0.05):
                    if key.fileobj is self.listener:
                        connection = self.listener.accept()[0]
                        connection.settimeout(PATIENCE)
                        selector.register(connection, selectors.EVENT_READ)
                        self.connections.add(connection)
                        self.accepted += 1
                    elif not self._echo(key.fileobj):
                        selector.unregister(key.fileobj)
                        self.connections.remove(key.fileobj)
                        key.fileobj.close()

    @staticmethod
    def _echo(connection):
        try:
            data = connection.recv(65536)
            connection.sendall(data)
        except OSError:
            return False
        return bool(data)


class EmulatedSwitch:
    def __init__(self, address):
        self.socket = socket.create_connection(endpoint(address), timeout=PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def receive(self, length):
        """Fewer bytes if the connection ends."""
        data = bytearray()
        while len(data) < length and (more := self.socket.recv(length - len(data))):
            data += more
        return bytes(data)

    def echoes(self, message=b"\x04\x02\x00\x0c\x00\x00\x00\x07ping"):
        try:
            self.socket.sendall(message)
            return self.receive(len(message)) == message
        except ConnectionError:
            return False


def connect(address, dpid):
    """A switch that has reached an EchoController and named its datapath, or None."""
    try:
        switch = EmulatedSwitch(address)
    except ConnectionError:
        return None
    if switch.echoes(struct.pack(">BBHIBBHIQ16x", 4, 0, 8, 1, 4, 6, 32, 2, dpid)):
        return switch
    switch.socket.close()
    return None


def wait_connected(sidecar, dpid):
    return sidecar.wait_for(
        f"a channel for datapath {dpid}", lambda: connect(sidecar.address, dpid)
    )


def wait_linked(*sidecars):
    wait_for("links", lambda: all(sidecar.metric("anchor_link_up") for sidecar in sidecars))
