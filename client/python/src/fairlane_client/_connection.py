"""Where the broker is and who the client is. Mistakes are refused here, before anything is dialled."""

import dataclasses
import ipaddress
import os
import re
from collections.abc import Callable

from ._errors import FairlaneError, check_range, invalid

_ADDRESS = re.compile(r"(?:\[([\w.:-]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tls:
    """The files are PEM, and are read anew for each connection."""

    ca_file: str | os.PathLike[str] | None = None
    certificate_file: str | os.PathLike[str] | None = None
    key_file: str | os.PathLike[str] | None = None
    server_name: str = ""

    def __post_init__(self) -> None:
        for name in ("ca_file", "certificate_file", "key_file"):
            if "-----BEGIN" in str(getattr(self, name)):
                raise invalid(f"{name} is given as PEM text: give its path")
        if bool(self.certificate_file) != bool(self.key_file):
            raise invalid("a certificate and its key come together: give certificate_file and key_file")
        if not re.fullmatch(r"[\w.:-]*", self.server_name, re.ASCII):
            raise invalid(f"the TLS server name {self.server_name!r} is not a host name or an IP address")


@dataclasses.dataclass(frozen=True)
class Connection:
    """Settings only: each producer and consumer makes a connection of its own from them."""

    server: str = "127.0.0.1:7433"
    _: dataclasses.KW_ONLY
    client: str = ""
    token: str | None = dataclasses.field(default=None, repr=False)
    tls: Tls | None = None
    insecure: bool = False
    give_up_after: float = 30.0
    on_outage: Callable[[FairlaneError], object] | None = None

    def __post_init__(self) -> None:
        path = socket_path(self.server)
        if path is not None and (not 0 < len(os.fsencode(path)) <= 107 or "\0" in path):
            raise invalid(f"the server {self.server!r} needs a path of 1 to 107 bytes")
        if path and self.tls is not None:
            raise invalid("a Unix socket has no TLS: leave tls unset")
        host = "localhost" if path else split_address(self.server)[0]
        if not re.fullmatch(r"[ -~]{0,128}", self.client):
            raise invalid(f"the client name {self.client!r} is not 1 to 128 printable ASCII characters")
        check_range("give_up_after", self.give_up_after, 0)
        if not isinstance(self.tls, Tls | None):
            raise TypeError("tls must be a Tls or None; Tls() trusts the system's CAs")
        if self.token is None:
            return
        object.__setattr__(self, "token", _parse_token(self.token))
        if self.tls is None and self.insecure is not True and not _is_loopback(host):
            raise invalid(
                f"the token would travel to {self.server} unencrypted, so nothing was sent: "
                "set tls, or insecure=True on a network that you trust"
            )


def socket_path(server: str) -> str | None:
    """Of a server that is unix:PATH. With a port in place of the path, "unix" is a host."""
    if not server.startswith("unix:") or _ADDRESS.fullmatch(server):
        return None
    return server.removeprefix("unix://" if server.startswith("unix:///") else "unix:")


def split_address(server: str) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(server)
    if not match or not 0 < int(match[3]) < 65536:
        raise invalid(
            f"the server {server!r} is not HOST:PORT, such as 127.0.0.1:7433 or [::1]:7433, nor unix:PATH"
        )
    return match[1] or match[2], int(match[3])


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        # Any other name could resolve to anywhere, and differently at each connection.
        return host.lower() == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def _parse_token(text: str) -> str:
    """Takes a token, or the whole output of `fairlaned token`."""
    lines = [line.strip().removeprefix("token:").strip() for line in text.lstrip("\ufeff").splitlines()]
    tokens = [line for line in lines if line and not line.startswith(("hash:", "sha256:"))]
    if len(tokens) != 1 or not re.fullmatch(r"[!-~]{1,4096}", tokens[0]):
        raise invalid("the token is empty, a hash or malformed: use the `token:` line of `fairlaned token`")
    return tokens[0]
