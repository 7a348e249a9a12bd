"""The [fusion] and [[cluster]] tables."""

from sdrqd.site.fields import Name, Section


class FusionSettings(Section):
    endpoint: str = "tcp://127.0.0.1:5560"


class ClusterSettings(Section):
    name: Name
    endpoint: str | None = None
