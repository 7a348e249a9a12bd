"""What the table, the page and the metrics all derive from a snapshot."""

from sdrqd.common.status import NodeStatus, SensorStatus


def health_of(sensor: SensorStatus, node: NodeStatus | None) -> str:
    """The node's trouble if it has one, since that is the cause; or else the sensor's own state."""
    return node.state if node is not None and node.state != "up" else sensor.state


def excess_db(level: float | None, floor: float | None) -> float | None:
    return None if level is None or floor is None else level - floor
