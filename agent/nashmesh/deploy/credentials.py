"""A private certificate authority, and a login for each member.

What already exists is kept, so splitting again does not lock out the nodes that are installed.
"""

import ipaddress
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from nashmesh.deploy.files import write_secret
from nashmesh.errors import InputError

_LIFETIME = timedelta(days=3650)
_PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, folder: Path) -> None:
        self._key = _key(folder / "key.pem")
        self._name = _name("nashmesh authority")
        path = folder / "ca.pem"
        if not path.exists():
            usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
            builder = self._builder(self._name, self._key, is_authority=True)
            write_secret(path, self._signed(builder.add_extension(usage, critical=True)))
        self._pem = path.read_bytes()
        self._certificate = _certificate(path)
        if self._certificate.public_key() != self._key.public_key():
            raise InputError(f"{path} does not belong to the key beside it; remove {folder}")

    def enrol_broker(self, folder: Path, hosts: Iterable[str]) -> None:
        write_secret(folder / "ca.pem", self._pem)
        names = x509.SubjectAlternativeName([_host(host) for host in dict.fromkeys(hosts)])
        builder = self._leaf(folder, "nashmesh broker", ExtendedKeyUsageOID.SERVER_AUTH)
        write_secret(
            folder / "cert.pem", self._signed(builder.add_extension(names, critical=False))
        )

    def enrol(self, folder: Path, name: str) -> str:
        """Write ca.pem, cert.pem, key.pem and password. Returns the password."""
        had_key = (folder / "key.pem").exists()
        builder = self._leaf(folder, name, ExtendedKeyUsageOID.CLIENT_AUTH)
        if not (had_key and self._issued(folder / "cert.pem")):
            write_secret(folder / "cert.pem", self._signed(builder))
        return self.admit(folder)

    def admit(self, folder: Path) -> str:
        """Write ca.pem and password, for a client without a certificate. Returns the password."""
        write_secret(folder / "ca.pem", self._pem)
        if not (folder / "password").exists():
            write_secret(folder / "password", secrets.token_urlsafe(24).encode() + b"\n")
        return (folder / "password").read_text(encoding="utf-8-sig").rstrip("\r\n")

    def _issued(self, path: Path) -> bool:
        try:
            _certificate(path).verify_directly_issued_by(self._certificate)
        except (OSError, ValueError, InputError, InvalidSignature):
            return False
        return True

    def _leaf(
        self, folder: Path, name: str, purpose: x509.ObjectIdentifier
    ) -> x509.CertificateBuilder:
        builder = self._builder(_name(name), _key(folder / "key.pem"), is_authority=False)
        return builder.add_extension(x509.ExtendedKeyUsage([purpose]), critical=False)

    def _builder(
        self, subject: x509.Name, key: ec.EllipticCurvePrivateKey, *, is_authority: bool
    ) -> x509.CertificateBuilder:
        now, public = datetime.now(UTC), key.public_key()
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        return (
            x509.CertificateBuilder()
            .subject_name(subject)
            .issuer_name(self._name)
            .public_key(public)
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + _LIFETIME)
            .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
            .add_extension(issuer, critical=False)
        )

    def _signed(self, builder: x509.CertificateBuilder) -> bytes:
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _certificate(path: Path) -> x509.Certificate:
    try:
        return x509.load_pem_x509_certificate(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is no PEM certificate; remove it to get a new one") from error


def _key(path: Path) -> ec.EllipticCurvePrivateKey:
    if not path.exists():
        fresh = ec.generate_private_key(ec.SECP256R1())
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        write_secret(path, fresh.private_bytes(_PEM, *plain))
    try:
        key = serialization.load_pem_private_key(path.read_bytes(), None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"{path} is not a key that nashmesh made; remove it to get a new one")
    return key
