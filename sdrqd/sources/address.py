"""The host and port in a live source's URI."""

import re

from sdrqd.common.errors import InputError

_ADDRESS = re.compile(
    r"(?://)?(?:(?P<host>\w[\w.-]{0,252}|\[[\da-f:.]+(?:%[\w.-]+)?\])(?::(?P<port>\d{1,5}))?"
    r"|(?P<bare>[\da-f]*:[\da-f]*:[\da-f:.]*(?:%[\w.-]+)?))/?",
    re.IGNORECASE | re.ASCII,
)


def host_and_port(uri: str, form: str, default_port: int | None = None) -> tuple[str, int]:
    """Read SCHEME:HOST[:PORT], with or without slashes. `form` shows the user how it should look."""
    match = _ADDRESS.fullmatch(uri.partition(":")[2].strip())
    port = match and (int(match["port"]) if match["port"] else default_port)
    if not match or not port or port > 65535:
        raise InputError(f"{uri!r} does not name a host and a port from 1 to 65535; write it like {form}")
    host = (match["host"] or match["bare"]).strip("[]")
    try:
        host.encode("idna")
    except UnicodeError:
        raise InputError(f"{host!r} is not a host name or an address; write it like {form}") from None
    return host, port


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
