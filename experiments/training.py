"""Runs a training recipe over several seeds, and compares the test error with the untrained preset's.

The yardstick for `neural` is the tracker.

python experiments/training.py configs/fit-paper-sea.yaml [--seeds 0 1 2] [arguments of dsp-torch fit]

An .npz source that holds `truth`, the field without its noise, is tested against that.
`--cases` runs the recipe on each of several case files (see `cases.py`).
The last fifth of a case's history validates.
"""

import argparse
import logging
import time
import warnings

import numpy as np
import torch
from cases import load_case
from lightning.pytorch.cli import LightningCLI

from dsp_torch import load_checkpoint, presets
from dsp_torch.nn import BlendedEstimator, masked_mse
from dsp_torch.training import FieldDataModule, RolloutModule

LEARNING_OPTIONS = ("learnable", "scorer_network", "correction_network", "recurrent_network", "width")
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}


@torch.no_grad()
def test_error(model, data: FieldDataModule) -> float:
    errors = []
    for episode in data.test_dataloader():
        truth = episode.truth
        if data.source.endswith(".npz") and "truth" in (case := np.load(data.source)):
            truth = torch.from_numpy(case["truth"][data.test_start :][: truth.shape[1]])
        errors.append(masked_mse(model(episode.history, episode.field).estimate, truth))
    return float(torch.stack(errors).mean())


def case_flags(source: str) -> list[str]:
    case = load_case(source)
    held = case.history // 5
    data = {"source": source, "history": case.history - held, "val_steps": held}
    model = {"sensors": case.sensors, "options.hops": case.hops, "options.noise_std": case.noise_std}
    return [
        f"--{part}.{k}={v}" for part, flags in (("data", data), ("model", model)) for k, v in flags.items()
    ]


def trial(config: str, seed: int, flags: list[str]) -> None:
    words = [f"--config={config}", f"--seed_everything={seed}", f"--data.seed={seed}", *flags]
    defaults = QUIET | {"default_root_dir": "runs/training"}
    cli = LightningCLI(RolloutModule, FieldDataModule, args=words, run=False, trainer_defaults=defaults)
    module, data, trainer = cli.model, cli.datamodule, cli.trainer
    began = time.perf_counter()
    trainer.fit(module, datamodule=data)
    seconds = time.perf_counter() - began

    plain = {name: value for name, value in module.options.items() if name not in LEARNING_OPTIONS}
    method = "tracker" if module.method == "neural" else module.method
    before = test_error(presets.build(method, data.graph, module.sensors, **plain), data)
    trained = load_checkpoint(trainer.checkpoint_callback.best_model_path, data.graph)
    after = test_error(trained, data)
    errors = f"{before:10.4g} {after:10.4g} {after / before:6.3f}"
    print(f"{seed:4} {errors} {trainer.current_epoch:7} {seconds:8.0f}  {data.source}", flush=True)
    if isinstance(trained.estimator, BlendedEstimator):
        alone = presets.neural(data.graph, module.sensors, plain.get("hops", 1))
        alone.estimator = trained.estimator.network
        share, ratio = float(trained.estimator.share), test_error(alone, data) / before
        print(f"     the network's share is {share:.2f}; alone its ratio is {ratio:.3f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("config")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--cases", nargs="+", default=[])
    args, extra = parser.parse_known_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)

    print("seed  untrained    trained  ratio  epochs  seconds  source")
    for case in [case_flags(source) for source in args.cases] or [[]]:
        for seed in args.seeds:
            try:
                trial(args.config, seed, [*case, *extra])
            except ValueError as error:
                print(f"{seed:4} not trained: {error}", flush=True)


if __name__ == "__main__":
    main()
