"""Where the server listens, and whom it answers."""

import errno
import hmac
import ipaddress
import os
import re
import secrets
import socket
from collections.abc import Mapping
from dataclasses import dataclass

from sdrqd.common.errors import InputError

_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([\w.-]*))(?::([0-9]{1,5}))?", re.ASCII)
_TOKEN = re.compile(r"[\w.~/=-]{8,256}", re.ASCII)


def split_authority(text: str) -> tuple[str, int | None] | None:
    """HOST[:PORT] as a host in lower case and a port; None if it has another form."""
    found = _AUTHORITY.fullmatch(text.lower())
    return found and ((found[1] or found[2]).removesuffix("."), int(found[3]) if found[3] else None)


def parse_address(text: str) -> tuple[str, int]:
    """Read `HOST:PORT`. With no host, it is loopback."""
    address = text.strip().removeprefix("http://").removesuffix("/")
    host, port = split_authority(f":{address}" if address.isdigit() else address) or ("", None)
    if port is None or port > 65535:
        raise InputError(f"--http {text!r:.80} is not an address; write HOST:PORT like 127.0.0.1:8560, or a port alone")
    return host or "127.0.0.1", port


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=128)
    except (OSError, TypeError) as error:  # TypeError: a name that cannot be encoded
        problem = {
            errno.EADDRINUSE: "the port is in use; stop what holds it, or choose another (port 0 picks a free one)",
            errno.EACCES: "the port needs privileges; choose one above 1023",
        }.get(getattr(error, "errno", None) or 0, "that is not an address of this host; try 127.0.0.1")
        raise InputError(f"cannot serve the page at {host}:{port}: {problem}") from None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@dataclass(frozen=True)
class Access:
    """A page elsewhere can point its own name at this address, so only names known to be ours are answered."""

    names: frozenset[str]  # of this host
    proxies: frozenset[str]  # further names, from the user
    token: str | None

    @classmethod
    def for_server(cls, host: str, bound: str, environment: Mapping[str, str] = os.environ) -> "Access":
        """`host` is as the user wrote it, and `bound` the address that it stands for."""
        token = environment.get("SDRQD_HTTP_TOKEN") or None
        if token is not None and not _TOKEN.fullmatch(token):
            raise InputError("SDRQD_HTTP_TOKEN must be 8 to 256 letters, digits and . _ ~ / = -; change it")
        names = {host}
        if not is_loopback(bound):
            token = token or secrets.token_urlsafe(18)
            own = socket.gethostname().lower()
            names |= {own, f"{own.partition('.')[0]}.local"}
        listed = map(split_authority, environment.get("SDRQD_HTTP_HOSTS", "").replace(",", " ").split())
        return cls(frozenset(names), frozenset(entry[0] for entry in listed if entry), token)

    def knows_host(self, header: str, reached_at: str) -> bool:
        """`reached_at` is the local address of the connection. Any port will do, since a tunnel may change it."""
        host, _ = split_authority(header) or ("", None)
        return bool(host) and (is_loopback(host) or host == reached_at or host in self.names | self.proxies)

    def knows_origin(self, origin: str | None, host_header: str) -> bool:
        if origin is None:
            return True
        scheme, _, authority = origin.partition("://")
        parts = split_authority(authority)
        if scheme not in ("http", "https") or parts is None:
            return False
        return parts == split_authority(host_header) or parts[0] in self.proxies

    def accepts(self, offered: str | None) -> bool:
        return self.token is None or hmac.compare_digest((offered or "").encode(errors="replace"), self.token.encode())
