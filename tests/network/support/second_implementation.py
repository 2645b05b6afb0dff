"""A switch's sidecar, from docs/protocol.md, on libsodium and kyber-py.

It shares no code with the product.
"""

import base64
import ctypes
import hashlib
import hmac
import os
import socket
import struct

import cbor2
from kyber_py.ml_kem import ML_KEM_768

sodium = ctypes.CDLL("libsodium.so.23")
assert sodium.sodium_init() >= 0
PREAMBLE = b"ANCR\x01"
DATA, MORE, ACCEPT, KEEPALIVE, RESEED, CLOSE, PROBE, OFFER, ANSWER, CONFIRM = range(1, 11)
MARK, QUIET, EXCHANGE = b"ANCRfeat", 1, 2
DEFAULT_POLICY = [0, [0], 0]


def call(function, out_len, *arguments):
    out = ctypes.create_string_buffer(out_len)
    sized = [ctypes.c_ulonglong(a) if isinstance(a, int) else a for a in arguments]
    if getattr(sodium, function)(out, *sized):
        raise ValueError(f"{function} failed")
    return out.raw


def box(key, nonce, plain):
    return call("crypto_secretbox_easy", len(plain) + 16, plain, len(plain), nonce, key)


def unbox(key, nonce, boxed):
    return call("crypto_secretbox_open_easy", len(boxed) - 16, boxed, len(boxed), nonce, key)


def authenticated(key, nonce, plain):
    one_time = call("crypto_stream_xsalsa20", 32, 32, nonce, key)
    return call("crypto_onetimeauth", 16, plain, len(plain), one_time) + plain


def fields(label, *parts):
    parts = (b"anchor v1 " + label.encode(), *parts)
    return b"".join(struct.pack(">I", len(part)) + part for part in parts)


def derive(key, label, *parts):
    return hmac.digest(key, fields(label, *parts), "sha512")[:32]


def digest(label, *parts):
    return hashlib.sha512(fields(label, *parts)).digest()[:32]


def seal(key, label, context, value):
    nonce = os.urandom(24)
    return nonce + box(derive(key, label, context), nonce, cbor2.dumps(value))


def unseal(key, label, context, sealed):
    return cbor2.loads(unbox(derive(key, label, context), sealed[:24], sealed[24:]))


def epoch_key(root, epoch):
    return later_key(0, [derive(root, "ratchet setup", bytes([i])) for i in range(8)], epoch)


def later_key(epoch, levels, target):
    """The key of epoch `target`, from a ratchet's eight keys at `epoch`."""
    keys = list(levels)
    for i, shift in enumerate(range(28, -1, -4)):
        while epoch >> shift < target >> shift:
            keys[i:] = [derive(keys[i], "ratchet step", bytes([j])) for j in range(i, 8)]
            epoch = ((epoch >> shift) + 1) << shift
    return derive(keys[7], "ratchet epoch")


def nonce_offering(features):
    return MARK + bytes([features]) + os.urandom(23) if features else os.urandom(32)


def features_of(nonce):
    return nonce[len(MARK)] if nonce.startswith(MARK) else 0


def x25519_public(private):
    return call("crypto_scalarmult_base", 32, private)


def exchange_secrets(ml_kem, private, peer, offer, answer, transcript):
    """The exchange's secret, and the two that it is made of. libsodium refuses an all-zero one."""
    x25519 = call("crypto_scalarmult", 32, private, peer)
    mixed = derive(ml_kem, "exchange secret", x25519, offer, answer, transcript)
    return {"exchange": mixed, "X25519": x25519, "ML-KEM": ml_kem}


class Offer:
    """The initiator's half of a key exchange, from 96 random bytes."""

    def __init__(self, randomness):
        self.x25519 = randomness[:32]
        encapsulation_key, self.ml_kem = ML_KEM_768.key_derive(randomness[32:])
        self.public = x25519_public(self.x25519) + encapsulation_key

    def finish(self, answer, transcript):
        ml_kem = ML_KEM_768.decaps(self.ml_kem, answer[32:])
        return exchange_secrets(ml_kem, self.x25519, answer[:32], self.public, answer, transcript)


class Chain:
    def __init__(self, seed, secret, generator):
        self.generator, self.keys = generator, b""
        self.state = derive(secret, "idvv setup", seed, bytes([generator]))

    def next(self):
        if not self.keys:
            if self.generator == 0:
                made = call("crypto_stream_salsa20", 1024, 1024, b"idvv v1\0", self.state)
            else:
                made = hashlib.sha512(b"anchor v1 idvv next" + self.state).digest()
            self.state, self.keys = made[:32], made[32:]
        key, self.keys = self.keys[:32], self.keys[32:]
        return key

    def reseed(self, fresh):
        self.state, self.keys = derive(self.state, "idvv reseed", fresh), b""


class Direction:
    def __init__(self, seed, secret, policy):
        self.encrypts, self.chain = policy[0] == 0, Chain(seed, secret, policy[2])
        self.key, self.count = None, 0

    def key_and_nonce(self, header):
        if header[1]:
            self.key = self.chain.next()
        self.count += 1
        return self.key, header + struct.pack(">Q12x", self.count - 1)

    def seal(self, kind, body):
        header = struct.pack(">BBH", kind, 1, len(body))
        frame = (box if self.encrypts else authenticated)(*self.key_and_nonce(header), body)
        if kind == RESEED:
            self.chain.reseed(body)
        return header + frame

    def open(self, read):
        header = read(4)
        frame = read(16 + int.from_bytes(header[2:], "big"))
        key, nonce = self.key_and_nonce(header)
        body = unbox(key, nonce, frame) if self.encrypts else frame[16:]
        if not self.encrypts and authenticated(key, nonce, body) != frame:
            raise ValueError("a forged frame")
        if header[0] == RESEED:
            self.chain.reseed(body)
        return header[0], body


def step(*value):
    body = cbor2.dumps(list(value))
    return PREAMBLE + struct.pack(">H", len(body)) + body


def transcript_of(hello, epoch, nonce):
    return digest("transcript", hello, struct.pack(">I", epoch), nonce)


def traffic(key, hello, epoch, nonce, policy):
    """Both proofs and both directions, the initiator's first."""
    transcript = transcript_of(hello, epoch, nonce)
    secret, ends = derive(key, "traffic secret", transcript), ["initiator", "responder"]
    proofs = [derive(key, f"{end} proof", transcript) for end in ends]
    seeds = [derive(key, f"{end} seed", transcript) for end in ends]
    return *proofs, *(Direction(seed, secret, policy) for seed in seeds)


class Connection:
    def __init__(self, address, features=0):
        self.features, self.exchanges = features, []
        host, _, port = address.rpartition(":")
        self.socket = socket.create_connection((host, int(port)), timeout=60)
        self.read = self.socket.makefile("rb").read

    def round_trip(self, message):
        self.socket.sendall(message)
        assert self.read(5) == PREAMBLE
        return cbor2.loads(self.read(int.from_bytes(self.read(2), "big")))

    def handshake(self, service, handle, root, policy=DEFAULT_POLICY):
        """Always from epoch 0, so the responder's epoch must be caught up with."""
        hello = step(1, [service, handle, 0, nonce_offering(self.features)])
        _, (epoch, nonce, proof) = self.round_trip(hello)
        ours, theirs, self.sending, self.receiving = traffic(
            epoch_key(root, epoch), hello, epoch, nonce, policy
        )
        assert proof == theirs
        self.socket.sendall(step(3, ours))
        self.transcript = transcript_of(hello, epoch, nonce)
        if self.features & features_of(nonce) & EXCHANGE:
            self.send_offer()
            kind, answer = self.receiving.open(self.read)
            assert kind == ANSWER
            self.confirm(answer)
        return self

    def send_offer(self):
        self.offer = Offer(os.urandom(96))
        self.send_frame(OFFER, self.offer.public)

    def confirm(self, answer):
        secrets = self.offer.finish(answer, self.transcript)
        self.receiving.chain.reseed(secrets["exchange"])
        self.send_frame(CONFIRM, b"")
        self.sending.chain.reseed(secrets["exchange"])
        self.exchanges.append(secrets)

    def send_frame(self, kind, body):
        self.socket.sendall(self.sending.seal(kind, body))

    def receive_frame(self):
        while True:
            kind, body = self.receiving.open(self.read)
            if kind == ANSWER:
                self.confirm(body)
            elif kind == PROBE:
                self.send_frame(KEEPALIVE, b"")
            elif kind not in (KEEPALIVE, RESEED):
                return kind, body

    def send(self, value):
        self.send_frame(DATA, cbor2.dumps(value))

    def receive(self, kind):
        while (message := cbor2.loads(self.receive_frame()[1]))[0] != kind:
            pass
        return message[1:]


def parse_token(text):
    digits = text.strip().removeprefix("anchor1-").upper()
    data = base64.b32decode(digits + "=" * (-len(digits) % 8))
    assert data[-4:] == digest("token checksum", data[:-4])[:4]
    return cbor2.loads(data[:-4])


class Switch:
    """With no `features` it speaks as release 0.1.0 does."""

    def __init__(self, token, features=0, link=True):
        self.features = features
        _, (self.anchor, *_), handle, key = parse_token(token)
        claim = self.claim = Connection(self.anchor, features)
        claim.handshake("claim", handle, derive(key, "token fetch"))
        claim.send(os.urandom(32))
        device, self.keys, self.recovery = unseal(key, "join parcel", handle, *claim.receive(0))
        self.enrolment = device[1]
        if link:
            self.link()

    def link(self):
        handle, x_a, root = self.keys
        self.linked = Connection(self.anchor, self.features).handshake("device", handle, root)
        self.linked.receive(0)
        self.linked.send([0, [x_a, "python"]])

    def open_parcel(self):
        slot = derive(self.recovery, "recovery slot")[:16]
        _, parcel = Connection(self.anchor).round_trip(step(7, slot))
        opened = unseal(self.recovery, "recovery parcel", self.enrolment, parcel)
        self.recovery, (self.keys, (self.anchor, *_)) = opened
        self.link()

    def associate(self):
        """Steps 1 to 8, and the first channel."""
        x_g, x_f = os.urandom(32), os.urandom(32)
        self.linked.send([2, 1, [0, x_g]])
        _, (_, (_, one_time, [(candidate, (number, ticket))])) = self.linked.receive(3)
        (_, controller), self.controller, *_ = candidate
        subject = [x_g, self.enrolment, controller]
        sealed = seal(one_time, "association request", b"".join(subject), x_f)
        proof = derive(ticket, "ticket proof", PREAMBLE, sealed)
        request = step(4, [subject, number, sealed, proof])
        channel = Connection(self.controller, self.features)
        _, (share, seed) = channel.round_trip(request)
        nonce, aid, terms = unseal(one_time, "association grant", b"".join(subject), share)
        assert nonce == x_f
        transcript = digest("association transcript", request, share)
        seed = unseal(aid, "association seed", transcript, seed)
        masked = bytes(a ^ b for a, b in zip(seed, x_g, strict=True))
        channel.socket.sendall(step(6, seal(aid, "association confirm", transcript, masked)))
        self.root, self.policy = derive(aid, "association key", seed, transcript), terms[3]
        self.one_time_secrets = {"E": one_time, "AiD": aid, "SEED": seed}
        return self.resume(channel)

    def resume(self, channel=None):
        handle = derive(self.root, "association handle")[:16]
        channel = channel or Connection(self.controller, self.features)
        channel.handshake("openflow", handle, self.root, self.policy)
        assert channel.receive_frame() == (ACCEPT, b"")
        return channel
