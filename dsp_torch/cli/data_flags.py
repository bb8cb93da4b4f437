"""The flags that say how to read data. Each is a keyword of `read_field`, and is `None` unless given."""

import argparse
from pathlib import Path
from typing import Any


class _Pairs(argparse.Action):
    """Gathers words such as time=utc into a dict. A name that is given again gets a list."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        pairs = getattr(namespace, self.dest) or {}
        for word in values:
            name, equals, entry = word.partition("=")
            if not (name and equals):
                parser.error(f"{option_string} takes {self.metavar}, got {word!r}; files go before this flag")
            earlier = pairs.get(name, [])
            pairs[name] = [*([earlier] if isinstance(earlier, str) else earlier), entry] if earlier else entry
        setattr(namespace, self.dest, pairs)


class _Repeated(argparse.Action):
    """Keeps one word as it is, and makes a list if the flag is given again."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        earlier = getattr(namespace, self.dest)
        words = [earlier] if isinstance(earlier, str) else earlier
        setattr(namespace, self.dest, [*words, values] if words else values)


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Add every flag for a field and its graph, the text flags included."""
    add = parser.add_argument_group("data").add_argument
    add("--nodes", type=Path, metavar="FILE", help="table of id with longitude and latitude, or x and y")
    add("--edges", type=Path, metavar="FILE", help="edge list, adjacency matrix or GraphML")
    add("--distances", action="store_true", default=None, help="the weights in --edges are distances")
    add("--directed", action=argparse.BooleanOptionalAction, help="travel edges only from source to target")
    add("--neighbours", type=int, metavar="K", help="nearest nodes to join without --edges (default: 6)")
    add("--every", metavar="STEP", help="the length of a step, such as 15min, 1h or 1D; repeats are averaged")
    add("--cell", type=float, metavar="METRES", help="the side of a log's grid cells")
    add("--region", type=float, nargs=4, metavar=("S", "N", "W", "E"), help="keep this box, in degrees")
    add("--area", nargs="+", metavar="AREA", help="fill this with cells: S N W E, or a file of polygons")
    add("--period", nargs=2, metavar=("FIRST", "LAST"), help="keep these dates, such as 2016-01 2020-12")
    add("--num-nodes", type=int, metavar="N", help="keep this many nodes, drawn at random; or simulate them")
    add("--layout", choices=("wide", "long"), help="a column for each node, or rows of time, node, value")
    add("--header", choices=("yes", "no"), help="whether a first row of numbers holds the node ids")
    known = "columns or NetCDF variables that are known at every node, such as elevation"
    add("--covariates", nargs="+", metavar="NAME", help=known)
    add("--covariate-file", type=Path, metavar="FILE", help="a table or NetCDF file that holds covariates")
    add_column_flags(parser)
    add_text_flags(parser)


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that pick a table's columns and rows."""
    add = parser.add_argument_group("columns and rows").add_argument
    values = "the column of values, or the NetCDF variable; for several, repeat it or write no2,pm25"
    add("--variable", action=_Repeated, metavar="NAME", help=values)
    roles = "time, node, value, vehicle, longitude, latitude, x, y or noise_std"
    add("--columns", nargs="+", action=_Pairs, metavar="ROLE=NAME", help=f"which column is the {roles}")
    add("--select", nargs="+", action=_Pairs, metavar="NAME=ENTRY", help="keep these rows, level or sheet")
    add("--crs", metavar="CODE", help="the system of projected x and y, such as EPSG:32633")


def add_text_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that settle what any text file may leave open."""
    add = parser.add_argument_group("text files, where they are ambiguous").add_argument
    add("--encoding", metavar="NAME", help="the code page of files that are not Unicode, such as cp1250")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in 1.234 or 1,234")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year in 01/02/03")
    add("--time-format", metavar="FORMAT", help="how times are written, such as %%Y.%%m.%%d_%%H.%%M")
    add("--missing", nargs="+", metavar="TEXT", help="further markers of a missing value, such as 0")
