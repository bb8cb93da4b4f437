import subprocess
import sys
from pathlib import Path

import yaml

import dsp_torch as dsp

ROOT = Path(__file__).parents[1]


def test_the_citation_has_the_packages_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_bytes())["version"] == dsp.__version__


def test_the_command_prints_the_version_without_loading_torch():
    command = [sys.executable, "-X", "importtime", "-m", "dsp_torch", "--version"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    assert done.stdout == f"dsp-torch {dsp.__version__}\n"
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"torch", "numpy"}
