"""What people call the columns of their tables. Earlier names win."""

import re
from collections.abc import Iterable

TIME = (
    *("datetime", "timestamp", "date", "time", "dates", "times", "datum", "zeit", "fecha", "validtime"),
    *("timeutc", "datetimeutc", "timestamputc", "timestep", "step", "snapshot", "epoch", "t", "period"),
    *("day", "week", "month", "year", "hour", "minute"),
)
NODE = (
    *("nodeid", "node", "stationid", "sensorid", "siteid", "locationid", "id", "station", "site"),
    *("location", "nodename", "stationname", "sitename", "name", "sensor", "code", "label"),
)
VALUE = ("reading", "value", "readings", "values", "measurement", "observation", "val")
COUNTER = ("", "index", "unnamed0", "row")
LONGITUDE = ("longitude", "lon", "long", "lng")
LATITUDE = ("latitude", "lat")
X = ("x", "easting")
Y = ("y", "northing")
PLACE = (*LONGITUDE, *LATITUDE, *X, *Y, "z")
ENDS = (
    *(("source", "target"), ("from", "to"), ("src", "dst"), ("source", "destination"), ("u", "v")),
    *(("node1", "node2"), ("nodea", "nodeb"), ("fromid", "toid"), ("sourceid", "targetid")),
    *(("fromnode", "tonode"), ("start", "end"), ("origin", "destination")),
)
WEIGHT = ("weight", "edgeweight", "weights", "affinity", "similarity", "w")
DISTANCE = ("distance", "dist", "length", "cost", "km", "distancekm", "distancem", "lengthkm", "lengthm")


def key(name: object) -> str:
    """A column's name without case, punctuation or units in brackets."""
    return re.sub(r"(?<=.)[(\[].*[)\]]|[\W_]", "", str(name).casefold())


def find(keys: list[str], names: Iterable[str]) -> int | None:
    """The column with the first of `names` that occurs."""
    name = next((name for name in names if name in keys), None)
    if name and keys.count(name) > 1:
        raise ValueError(f"{keys.count(name)} columns are named {name!r}; keep one")
    return None if name is None else keys.index(name)


def coordinates(keys: list[str]) -> tuple[list[int], bool] | None:
    """The columns of longitude and latitude, or else of x and y, and whether they are the former."""
    for axes in ((LONGITUDE, LATITUDE), (X, Y)):
        east, north = (find(keys, names) for names in axes)
        if east is not None and north is not None:
            return [east, north], axes[0] is LONGITUDE
    return None
