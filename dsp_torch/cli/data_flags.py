"""The flags that say how to read data. Each is a keyword of `read_field`, and is `None` unless given."""

import argparse
from pathlib import Path


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Add every flag for a field and its graph, the text flags included."""
    add = parser.add_argument_group("data").add_argument
    add("--nodes", type=Path, metavar="FILE", help="table of id with longitude and latitude, or x and y")
    add("--edges", type=Path, metavar="FILE", help="edge list, adjacency matrix or GraphML")
    add("--distances", action="store_true", default=None, help="the weights in --edges are distances")
    add("--neighbours", type=int, metavar="K", help="nearest nodes to join without --edges (default: 6)")
    add("--variable", metavar="NAME", help="the NetCDF variable, or the value column of a long table")
    add("--region", type=float, nargs=4, metavar=("S", "N", "W", "E"), help="keep this box, in degrees")
    add("--period", nargs=2, metavar=("FIRST", "LAST"), help="keep these dates, such as 2016-01 2020-12")
    add("--num-nodes", type=int, metavar="N", help="keep this many nodes, drawn at random")
    add("--layout", choices=("wide", "long"), help="a column for each node, or rows of time, node, value")
    add("--header", choices=("yes", "no"), help="whether a first row of numbers holds the node ids")
    add_text_flags(parser)


def add_text_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that settle what any text file may leave open."""
    add = parser.add_argument_group("text files, where they are ambiguous").add_argument
    add("--encoding", metavar="NAME", help="the code page of files that are not Unicode, such as cp1250")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in 1.234 or 1,234")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="the order of day, month and year in 01/02/03")
    add("--missing", nargs="+", metavar="TEXT", help="further markers of a missing value, such as 0")
