"""The site file as validated, frozen types."""

from sdrqd.site.cluster import Cluster, Sensor
from sdrqd.site.load import amend_site, load_site, make_site
from sdrqd.site.nodes import Node
from sdrqd.site.site import Site

__all__ = ["Cluster", "Node", "Sensor", "Site", "amend_site", "load_site", "make_site"]
