"""Times the tracker beside an earlier commit's, on the fields of `speed.py`, with the error beside it.

python experiments/against_commit.py [COMMIT] [--only small busy large fleet million]

Needs the git repository. Each version runs in a process of its own, on one thread, and the two take turns
stage by stage, so that a change in the machine's load reaches both. Times are CPU time, but `busy` is the
wall time of a start with default threads, alone and beside a busy process on each core.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import fmean, median

ROOT = Path(__file__).parents[1]
SIZES = {  # Nodes, sensors, snapshots in the history, and steps.
    "small": (207, 10, 400, 200),
    "large": (100_000, 20, 50, 20),
    "fleet": (100_000, 500, 50, 20),
    "million": (1_000_000, 20, 50, 20),
}
STEPS_PER_TURN = 10


def stages(nodes: int, sensors: int, snapshots: int, steps: int) -> Iterator[dict[str, float]]:
    """The measurements of a start, and then of a few steps at a time."""
    import speed
    import torch

    import dsp_torch as dsp

    torch.set_grad_enabled(False)
    graph = speed.points_graph(nodes)
    truth = speed.waves(graph, snapshots + steps)
    history, field = speed.noisy(truth).split([snapshots, steps])
    truth, model = truth[snapshots:].clone(), dsp.presets.tracker(graph, sensors)
    began, wall = time.process_time(), time.perf_counter()
    state = model.start(history)
    yield {"Start": time.process_time() - began, "wall": time.perf_counter() - wall}
    for turn in torch.arange(steps).split(STEPS_PER_TURN):
        rows = []
        for step in turn:
            began = time.process_time()
            estimate, state = model.step(state, field[step, state.positions])
            stepped, _, ended = time.process_time(), state.std, time.process_time()
            rows.append((stepped - began, ended - began, float((estimate - truth[step]).square().mean())))
        alone, with_std, errors = zip(*rows, strict=True)
        yield {
            "Step": median(alone),
            "Step with its std": median(with_std),
            "mse": fmean(errors),
            "GiB": speed.peak_gib(),
        }


def serve(size: str) -> None:
    """Run one stage for each line that comes in."""
    for _, row in zip(sys.stdin, stages(*SIZES[size]), strict=False):
        print(json.dumps(row), flush=True)


@contextmanager
def running(code: str, **environment: str) -> Iterator[subprocess.Popen]:
    inherited = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, cwd=ROOT / "experiments", env=inherited | environment, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def worker(package: Path, size: str, **environment: str):
    return running(
        f"import against_commit; against_commit.serve({size!r})", PYTHONPATH=str(package), **environment
    )


def compare(packages: list[Path], size: str) -> None:
    nodes, sensors, _, steps = SIZES[size]
    both = [defaultdict(list) for _ in packages]
    with ExitStack() as stack:
        workers = [stack.enter_context(worker(package, size, OMP_NUM_THREADS="1")) for package in packages]
        for _ in range(1 + steps // STEPS_PER_TURN):
            for process, found in zip(workers, both, strict=True):
                print(file=process.stdin)
                for name, value in json.loads(process.stdout.readline()).items():
                    found[name].append(value)
    for name in "Start", "Step", "Step with its std":
        now, then = (median(found[name]) for found in both)
        cells = [f"{median(f[name]):.3g} s, MSE {fmean(f['mse']):.3g}, {max(f['GiB']):.1f} GiB" for f in both]
        print(f"| {name} | {nodes:,} | {sensors} | {' | '.join(cells)} | {then / now:.1f} |", flush=True)


def wall_time_of_start(package: Path, busy: int, limit: float) -> float:
    """Infinite if the process takes longer than `limit` seconds."""
    with ExitStack() as stack:
        for _ in range(busy):
            stack.enter_context(running("while True: pass"))
        try:
            return json.loads(stack.enter_context(worker(package, "small")).communicate("\n", limit)[0])[
                "wall"
            ]
        except subprocess.TimeoutExpired:
            return float("inf")


def compare_under_load(packages: list[Path], limit: float) -> None:
    idle, busy = (
        [wall_time_of_start(each, count, limit) for each in packages] for count in (0, os.cpu_count() or 1)
    )
    cells = [
        f"{slow:.3g} s, {slow / fast:.1f}× idle"
        if slow < limit
        else f"Stopped at {limit:g} s; idle {fast:.3g} s"
        for slow, fast in zip(busy, idle, strict=True)
    ]
    nodes, sensors, *_ = SIZES["small"]
    print(
        f"| Start on a busy machine | {nodes} | {sensors} | {' | '.join(cells)} | {busy[1] / busy[0]:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit", nargs="?", default="f67160b", help="the first release by default")
    parser.add_argument("--only", nargs="+", choices=[*SIZES, "busy"], default=[*SIZES, "busy"])
    parser.add_argument("--limit", type=float, default=400, help="the most seconds for a process of `busy`")
    args = parser.parse_args()
    print("| What | N | K | Now | Then | Then ÷ now |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", args.commit, "dsp_torch"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for name in args.only:
            if name == "busy":
                compare_under_load([ROOT, Path(folder)], args.limit)
            else:
                compare([ROOT, Path(folder)], name)


if __name__ == "__main__":
    main()
