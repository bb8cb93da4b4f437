"""What people call the columns of their tables. Earlier names win."""

import re
from collections.abc import Iterable, Sequence

from dsp_torch.data.nodes.ids import match_ids

TIME = (
    *("datetime", "timestamp", "date", "time", "dates", "times", "datum", "zeit", "fecha", "validtime"),
    *("timeutc", "datetimeutc", "timestamputc", "timestep", "step", "snapshot", "epoch", "t", "period"),
    *("day", "week", "month", "year", "hour", "minute"),
)
NODE = (
    *("nodeid", "node", "stationid", "sensorid", "siteid", "locationid", "id", "station", "site"),
    *("location", "nodename", "stationname", "sitename", "name", "sensor", "code", "label"),
    *("siteno", "stn", "locationname"),
)
VALUE = ("reading", "value", "readings", "values", "measurement", "observation", "val")
SUMMARY = ("samplemeasurement", "arithmeticmean")
COUNTER = ("", "index", "unnamed0", "row")
LONGITUDE = ("longitude", "lon", "long", "lng", "gpslongitude", "gpslon", "londeg")
LATITUDE = ("latitude", "lat", "gpslatitude", "gpslat", "latdeg")
X = ("x", "easting")
Y = ("y", "northing")
PLACE = (*LONGITUDE, *LATITUDE, *X, *Y, "z")
VEHICLE = (
    *("vehicle", "vehicleid", "deviceid", "device", "busid", "bus", "carid", "car", "taxiid", "taxi", "van"),
    *("truck", "bike", "drone", "robot", "boat", "ship", "vessel", "mmsi", "platform", "trackid", "unitid"),
    *("tracker", "trackerid"),
)
NOISE = ("noisestd",)
RECEIVER = (
    *("speed", "heading", "course", "bearing", "altitude", "alt", "elevation", "ele", "accuracy", "hdop"),
    *("satellites", "sats", "fix", "battery"),
)
QUANTITY = (
    *("parameter", "parametername", "parametercode", "parametercd", "param", "variable", "variablename"),
    *("pollutant", "quantity", "element", "species", "metric", "measurand", "characteristicname", "datatype"),
)
UNITS = ("unit", "units", "unitsofmeasure", "unitofmeasure", "uom")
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


def named(flag: str, name: str, header: Sequence[str]) -> int:
    """The column that the user calls `name`."""
    column = int(match_ids([name], header)[0])
    if column < 0:
        there = f"the columns are {', '.join(map(repr, header[:40]))}" if header else "there is no header"
        raise ValueError(
            f"{flag}: no single column is named {name!r}; {there}. A column's number, from 1, serves too"
        )
    return column


def coordinates(keys: list[str]) -> tuple[list[int], bool] | None:
    """The columns of longitude and latitude, or else of x and y, and whether they are the former."""
    for axes in ((LONGITUDE, LATITUDE), (X, Y)):
        east, north = (find(keys, names) for names in axes)
        if east is not None and north is not None:
            return [east, north], axes[0] is LONGITUDE
    # A pair such as SITE_LATITUDE and SITE_LONGITUDE. USGS gives dec_lat_va beside a packed lat_va.
    pairs = [
        [keys.index(twin), north]
        for north, name in enumerate(keys)
        if "lat" in name
        for word in LONGITUDE[:4]
        if (twin := re.sub("lat(itude)?", word, name)) in keys
    ]
    pairs = [pair for pair in pairs if "dec" in keys[pair[0]]] or pairs
    return (pairs[0], True) if len(pairs) == 1 else None
