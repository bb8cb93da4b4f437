import argparse
import inspect

from dsp_torch.cli.data_flags import add_data_flags
from dsp_torch.data import read_field


def parse(*words):
    parser = argparse.ArgumentParser()
    add_data_flags(parser)
    return vars(parser.parse_args(words))


def test_the_flags_are_the_keywords_of_read_field_and_default_to_none():
    of_commands = {"source", "seed", "districts"}  # Only map has --districts.
    assert parse() == dict.fromkeys(set(inspect.signature(read_field).parameters) - of_commands)


def test_negative_numbers_are_values():
    flags = parse("--region", "30", "52", "-144", "-110", "--missing", "-99")
    assert (flags["region"], flags["missing"]) == ([30, 52, -144, -110], ["-99"])
