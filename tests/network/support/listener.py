"""Someone who records a test's loopback and copies its files, and who sends nothing."""

import contextlib
import copy
import io
import re
import socket
import struct
from dataclasses import dataclass, field

import cbor2

import second_implementation as second
from second_implementation import ANSWER, CONFIRM, PREAMBLE

ETH_P_IP, SO_RCVBUFFORCE, SYN, ACK = 0x0800, 33, 0x02, 0x10
HELLO, CHALLENGE, REQUEST, GRANT = 1, 2, 4, 5
# In CBOR: 32 bytes, and an epoch below 256 with eight of them.
KEY = re.compile(rb"(?=\x58\x20(.{32}))", re.DOTALL)
RATCHET = re.compile(rb"\x82(?:[\0-\x17]|\x18.)\x88(?:\x58\x20.{32}){8}", re.DOTALL)


@dataclass
class Stream:
    """One direction of a TCP connection."""

    first_sequence: int
    data: bytearray = field(default_factory=bytearray)

    def add(self, sequence, payload):
        at = (sequence - self.first_sequence) % 2**32
        self.data.extend(bytes(max(0, at - len(self.data))))
        self.data[at : at + len(payload)] = payload

    def split(self):
        """The whole bytes of each step, by its number, and then each frame's."""
        steps, frames, rest = {}, [], bytes(self.data)
        while rest.startswith(PREAMBLE):
            end = 7 + int.from_bytes(rest[5:7], "big")
            steps[rest[8]], rest = rest[:end], rest[end:]
        while steps and rest:
            end = 20 + int.from_bytes(rest[2:4], "big")
            frames.append(rest[:end])
            rest = rest[end:]
        return steps, frames


class Conversation:
    """A recorded connection. `frames` has the initiator's, then the responder's."""

    def __init__(self, up, down):
        (ours, up_frames), (theirs, down_frames) = up.split(), down.split()
        self.steps, self.frames = ours | theirs, [up_frames, down_frames]
        self.service, self.handle = (
            self.step(HELLO)[:2] if CHALLENGE in self.steps else (None, None)
        )

    def step(self, number):
        return cbor2.loads(self.steps[number][7:])[1]


class Recording:
    """Every TCP connection that starts on this network namespace's loopback from now on."""

    def __init__(self, cleanup):
        self.tap = cleanup.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM))
        self.tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 64 << 20)
        self.tap.bind(("lo", ETH_P_IP))
        self.tap.setblocking(False)
        self.streams, self.connections = {}, []

    def conversations(self):
        """Those so far that have had a handshake and a frame."""
        with contextlib.suppress(BlockingIOError):
            while True:
                self._add(self.tap.recv(1 << 17))
        found = [Conversation(*streams) for streams in self.connections]
        return [one for one in found if one.service and any(one.frames)]

    def _add(self, packet):
        if packet[9] != socket.IPPROTO_TCP:
            return
        segment = packet[4 * (packet[0] & 15) :]
        source, target, sequence, offset, flags = struct.unpack_from(">HHI4xBB", segment)
        if flags & SYN:
            self.streams[source, target] = Stream(sequence + 1)
            if flags & ACK:
                self.connections.append(
                    [self.streams[target, source], self.streams[source, target]]
                )
        elif (payload := segment[4 * (offset >> 4) :]) and (source, target) in self.streams:
            self.streams[source, target].add(sequence, payload)


class Listener:
    """Takes anything that looks like a key for one, and follows each to the keys that it opens."""

    def __init__(self):
        self.keys, self.ratchets = set(), set()

    def copy_files(self, directory):
        for path in directory.rglob("*"):
            # A daemon may be replacing the file.
            with contextlib.suppress(FileNotFoundError):
                if path.suffix == ".token":
                    token_key = second.parse_token(path.read_text())[3]
                    self.keys.add(second.derive(token_key, "token fetch"))
                elif path.is_file():
                    self._learn(path.read_bytes())

    def read(self, conversation):
        """The kind and body of every frame that it can open. Give it the oldest first."""
        self._follow_association(conversation)
        if not (directions := self._directions(conversation)):
            return []
        opened = []
        for direction, frames in zip(directions, conversation.frames, strict=True):
            opened += self._open(direction, frames)
        if conversation.service != "openflow":
            self._learn(b"".join(body for _, body in opened))
        return opened

    def _learn(self, data):
        self.keys.update(KEY.findall(data))
        self.ratchets.update(RATCHET.findall(data))

    def _follow_association(self, conversation):
        if GRANT not in conversation.steps:
            return
        subject = b"".join(conversation.step(REQUEST)[0])
        share, sealed_seed = conversation.step(GRANT)
        transcript = second.digest("association transcript", conversation.steps[REQUEST], share)
        for one_time in list(self.keys):
            with contextlib.suppress(ValueError):
                _, aid, _ = second.unseal(one_time, "association grant", subject, share)
                seed = second.unseal(aid, "association seed", transcript, sealed_seed)
                self.keys.add(second.derive(aid, "association key", seed, transcript))

    def _directions(self, conversation):
        """Both chains as the handshake left them, if a key gives the responder's proof."""
        epoch, nonce, proof = conversation.step(CHALLENGE)
        candidates = [second.later_key(*cbor2.loads(held), epoch) for held in self.ratchets]
        candidates += [second.epoch_key(root, epoch) for root in self.keys]
        for key in candidates:
            _, expected, *directions = second.traffic(
                key, conversation.steps[HELLO], epoch, nonce, second.DEFAULT_POLICY
            )
            if expected == proof:
                return directions
        return None

    def _open(self, direction, frames):
        opened = []
        for frame in frames:
            guesses = [direction]
            if opened and opened[-1][0] in (ANSWER, CONFIRM):
                # The chain should have moved on, but perhaps by a secret that was stored.
                for secret in self.keys:
                    guesses.append(copy.deepcopy(direction))
                    guesses[-1].chain.reseed(secret)
            for direction in guesses:
                with contextlib.suppress(ValueError):
                    opened.append(direction.open(io.BytesIO(frame).read))
                    break
            else:
                break
        return opened
