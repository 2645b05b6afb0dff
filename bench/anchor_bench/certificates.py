"""A certificate authority and one certificate for each side, all on P-256."""

from pathlib import Path

from anchor_mininet.process import run


def make(directory: Path) -> None:
    """Writes ca.crt and, for `switch` and `controller`, NAME.key, NAME.crt and both in NAME.pem."""
    request = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    for name in ("ca", "switch", "controller"):
        key, certificate = directory / f"{name}.key", directory / f"{name}.crt"
        options = ["-noenc", "-subj", f"/CN={name}", "-keyout", str(key), "-out", str(certificate)]
        if name != "ca":
            options += ["-CA", str(directory / "ca.crt"), "-CAkey", str(directory / "ca.key")]
            options += ["-addext", "basicConstraints=CA:FALSE"]
        run(*request, *options)
        (directory / f"{name}.pem").write_text(certificate.read_text() + key.read_text())
