"""What the table, the page and the metrics all derive from a snapshot."""

from collections.abc import Mapping

from sdrqd.common.status import ClusterStatus, NodeStatus, SensorStatus

_ROUTINE_COUNTERS = ("slots_made", "slots_used")


def health_of(sensor: SensorStatus, node: NodeStatus | None) -> str:
    """The node's trouble if it has one, since that is the cause; or else the sensor's own state."""
    return node.state if node is not None and node.state != "up" else sensor.state


def excess_db(level: float | None, floor: float | None) -> float | None:
    return None if level is None or floor is None else level - floor


def state_of(cluster: ClusterStatus, nodes: Mapping[str, NodeStatus]) -> str:
    """The cluster's own state, or "waiting" until one of its nodes has been heard from."""
    unheard = all(sensor.node in nodes and nodes[sensor.node].state == "waiting" for sensor in cluster.sensors)
    return "waiting" if unheard else cluster.state


def notable(counters: Mapping[str, int]) -> dict[str, int]:
    """The counters that are worth a person's attention."""
    return {name: count for name, count in sorted(counters.items()) if count and name not in _ROUTINE_COUNTERS}
