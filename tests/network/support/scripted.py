"""An OpenFlow 1.3 controller that a test drives message by message."""

import socket
import struct

from anchor_mininet.process import PATIENCE, free_address, wait_for

HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY = 0, 1, 2, 3
FEATURES_REQUEST, FEATURES_REPLY, FLOW_MOD = 5, 6, 14
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY = 18, 19, 20, 21
ROLE_REQUEST, ROLE_REPLY = 24, 25
ROLES = ["unchanged", "equal", "master", "slave"]

HEADER = struct.Struct("!BBHI")
ANY = 0xFFFF_FFFF
MATCH_ALL = struct.pack("!HH4x", 1, 4)


class Connection:
    """A connection to a switch, past HELLO and FEATURES_REPLY."""

    def __init__(self, stream):
        stream.settimeout(PATIENCE)
        self.stream = stream
        self.send(HELLO)
        self.send(FEATURES_REQUEST)
        (self.dpid,) = struct.unpack_from("!Q", self.receive(FEATURES_REPLY)[1])

    def send(self, kind, body=b"", xid=1):
        self.stream.sendall(HEADER.pack(4, kind, HEADER.size + len(body), xid) + body)

    def _read(self, length):
        data = b""
        while len(data) < length:
            if not (more := self.stream.recv(length - len(data))):
                raise ConnectionError("the switch closed the connection")
            data += more
        return data

    def receive(self, *kinds):
        """The type and body of the next message of one of these types."""
        while True:
            _, kind, length, xid = HEADER.unpack(self._read(HEADER.size))
            body = self._read(length - HEADER.size)
            if kind in kinds:
                return kind, body
            assert kind != ERROR, f"the switch sent error {body[:4].hex()}"
            if kind == ECHO_REQUEST:
                self.send(ECHO_REPLY, body, xid)

    def role(self, wanted="unchanged", generation=0):
        self.send(ROLE_REQUEST, struct.pack("!I4xQ", ROLES.index(wanted), generation))
        return ROLES[struct.unpack_from("!I", self.receive(ROLE_REPLY)[1])[0]]

    def add_drop_flow(self, priority):
        """Returns the type and code of the switch's error, or None."""
        flow = struct.pack("!16xBB4xHIII4x", 0, 0, priority, ANY, ANY, ANY) + MATCH_ALL
        self.send(FLOW_MOD, flow)
        self.send(BARRIER_REQUEST)
        kind, body = self.receive(ERROR, BARRIER_REPLY)
        if kind == BARRIER_REPLY:
            return None
        self.receive(BARRIER_REPLY)
        return struct.unpack_from("!HH", body)

    def dump_flows(self):
        """Each flow's bytes, without its age."""
        request = struct.pack("!HH4xB3xII20x", 1, 0, 0xFF, ANY, ANY) + MATCH_ALL
        self.send(MULTIPART_REQUEST, request)
        flows, more = [], True
        while more:
            _, body = self.receive(MULTIPART_REPLY)
            more, body = body[3] & 1, body[8:]
            while body:
                (length,) = struct.unpack_from("!H", body)
                flows.append(body[:4] + body[12:length])
                body = body[length:]
        return flows


class ScriptedController:
    """Listens on `address`. `cleanup` closes its sockets."""

    def __init__(self, cleanup):
        self.cleanup = cleanup
        self.address = free_address()
        host, _, port = self.address.rpartition(":")
        self.listener = cleanup.enter_context(socket.create_server((host, int(port))))
        self.listener.settimeout(PATIENCE)

    def accept(self):
        def attempt():
            try:
                return Connection(self.cleanup.enter_context(self.listener.accept()[0]))
            except ConnectionError:
                return None  # The switch gave up waiting for our HELLO, and will dial again.

        return wait_for(f"a switch to connect to {self.address}", attempt)
