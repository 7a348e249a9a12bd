"""Where fusion listens, and whether other hosts can reach it there."""

import ipaddress
import re
from dataclasses import dataclass

from sdrqd.common.errors import InputError

_FORM = re.compile(r"(?:tcp://)?(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+|\*)):([0-9]{1,5})/?")


@dataclass(frozen=True)
class Address:
    host: str
    port: int  # 0 asks the system for a free one

    @classmethod
    def parse(cls, text: str) -> "Address":
        found = _FORM.fullmatch(text.strip().lower())
        if not found or not 0 < int(found[3]) < 65536:
            raise InputError(f'{text!r:.80} is not an endpoint; write it like "tcp://127.0.0.1:5560"')
        return cls(found[1] or found[2], int(found[3]))

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if self.ipv6 else f"tcp://{self.host}:{self.port}"

    @property
    def ipv6(self) -> bool:
        return ":" in self.host

    @property
    def loopback(self) -> bool:
        """No name but localhost counts, because the answer to a look-up can change."""
        ip = self.to_bind()._ip()
        return ip is not None and ip.is_loopback

    def to_bind(self) -> "Address":
        """A name stands for every interface: on its own host it often resolves to loopback."""
        if self.host == "localhost":
            return Address("127.0.0.1", self.port)
        return self if self._ip() else Address("0.0.0.0", self.port)

    def to_connect(self) -> "Address":
        """Where fusion listens on every interface, a node can only take it to be on its own host."""
        local = {"localhost": "127.0.0.1", "*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}
        return Address(local.get(self.host, self.host), self.port)

    def require_protection(self, has_keys: bool, insecure: bool) -> None:
        if not (self.loopback or has_keys or insecure):
            raise InputError(
                f"{self} is not a loopback address, so anyone who can reach it could send samples; run "
                "`sdrqd keygen SITE.toml`, or set insecure = true in [fusion] on a network that you trust"
            )

    def _ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            return ipaddress.ip_address(self.host)
        except ValueError:
            return None


PRIVATE = Address("127.0.0.1", 0)
