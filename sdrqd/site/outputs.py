"""The [output] table."""

from sdrqd.site.fields import Section


class OutputSettings(Section):
    pass
