"""Reads the TLS files, and finds mistakes with TLS, which gRPC does not tell from an outage."""

import contextlib
import dataclasses
import os
import pathlib
import socket
import ssl

from ._connection import Connection, Tls, socket_path, split_address
from ._errors import FairlaneError, invalid

_PROBE_SECONDS = 1.0
# With an empty SETTINGS frame. Every HTTP/2 server answers it.
_HTTP2_PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0"
# OpenSSL's verdicts on a certificate.
_WRONG_NAME = (62, 64)
_WRONG_TIME = (9, 10)


@dataclasses.dataclass(repr=False)
class TlsFiles:
    context: ssl.SSLContext
    authorities: bytes | None = None
    certificate: bytes | None = None
    key: bytes | None = None


def _read(role: str, path: str | os.PathLike[str]) -> bytes:
    try:
        return pathlib.Path(path).read_bytes()
    except OSError as error:
        raise invalid(f"the {role} '{path}' cannot be read ({error.strerror}): check its path") from None


def load_tls_files(tls: Tls) -> TlsFiles:
    files = TlsFiles(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    # Left alone, grpcio would trust a bundle of its own and not the system's.
    if ca_file := tls.ca_file or ssl.get_default_verify_paths().cafile:
        files.authorities = _read("CA file", ca_file)
        try:
            files.context.load_verify_locations(ca_file)
        except ssl.SSLError:
            raise invalid(f"the CA file '{ca_file}' has no sound PEM certificate") from None
    else:
        files.context.load_default_certs()
    if tls.certificate_file and tls.key_file:
        files.certificate = _read("certificate file", tls.certificate_file)
        files.key = _read("key file", tls.key_file)
        try:
            # Without a password, OpenSSL would ask the terminal for one.
            files.context.load_cert_chain(tls.certificate_file, tls.key_file, password="")
        except ssl.SSLError:
            raise invalid(
                f"'{tls.certificate_file}' and '{tls.key_file}' are not a PEM certificate and its key, "
                "or the key has a passphrase"
            ) from None
    return files


def diagnose_tls(connection: Connection) -> FairlaneError | None:
    """Shakes hands with the broker, without sending the token."""
    if socket_path(connection.server):
        return None
    try:
        mistake = _try_tls(connection, connection.tls) if connection.tls else _try_plaintext(connection)
    except FairlaneError as error:
        return error
    except (OSError, UnicodeError):
        return None
    if mistake is None:
        return None
    return FairlaneError("UNAUTHENTICATED", f"the broker at {connection.server} {mistake}")


def _dial(connection: Connection) -> socket.socket:
    return socket.create_connection(split_address(connection.server), _PROBE_SECONDS)


def _answers(peer: socket.socket) -> bool:
    with contextlib.suppress(ssl.SSLError, ConnectionError):
        peer.sendall(_HTTP2_PREFACE)
        # These two begin a TLS alert and a TLS handshake.
        return peer.recv(1) not in (b"", b"\x15", b"\x16")
    return False


def _try_plaintext(connection: Connection) -> str | None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.set_alpn_protocols(["h2"])
    with _dial(connection) as peer, context.wrap_socket(peer):
        return "speaks TLS: set tls, with ca_file for a CA of your own"


def _try_tls(connection: Connection, tls: Tls) -> str | None:
    context = load_tls_files(tls).context
    context.set_alpn_protocols(["h2"])
    name = tls.server_name or split_address(connection.server)[0]
    try:
        # Once may be a broker that was just going down.
        for _ in range(2):
            with _dial(connection) as peer, context.wrap_socket(peer, server_hostname=name) as secured:
                # Under TLS 1.3 the handshake ends before the broker has judged the client.
                if _answers(secured):
                    return None
    except ssl.SSLCertVerificationError as error:
        if error.verify_code in _WRONG_NAME:
            return f"has a certificate that is not for {name}: use a name that it has, or set server_name"
        if error.verify_code in _WRONG_TIME:
            return f"cannot be trusted ({error.verify_message}): renew its certificate, or correct the clock"
        return f"has a certificate that cannot be verified ({error.verify_message}): give its CA as ca_file"
    except (ssl.SSLError, ConnectionError):
        with _dial(connection) as peer:
            return "does not speak TLS: check the port, or leave tls unset" if _answers(peer) else None
    if tls.certificate_file:
        return f"refuses the certificate '{tls.certificate_file}': use a valid one from its tls_client_ca"
    return "wants a client certificate: give certificate_file and key_file"
