"""The [evidence] table: recordings of what fusion consumed, and IQ from around each alarm."""

from sdrqd.site.fields import Section, SitePath


class EvidenceSettings(Section):
    iq_folder: SitePath | None = None
