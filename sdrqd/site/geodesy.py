"""Between latitude and longitude and the site's plane."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LocalPlane:
    """Metres east (x) and north (y) of one point on the WGS 84 ellipsoid."""

    latitude: float
    longitude: float

    def to_xy(self, latitude: float, longitude: float) -> tuple[float, float]:
        import pymap3d

        east, north, _ = pymap3d.geodetic2enu(latitude, longitude, 0, self.latitude, self.longitude, 0)
        return float(east), float(north)

    def to_geodetic(self, x: float, y: float) -> tuple[float, float]:
        import pymap3d

        latitude, longitude, _ = pymap3d.enu2geodetic(x, y, 0, self.latitude, self.longitude, 0)
        return float(latitude), float(longitude)
