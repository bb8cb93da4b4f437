"""Trains one `neural` network on several fields, and tests it on a field that it has never seen.

python experiments/transfer.py LEFT_OUT.npz TRAIN.npz [TRAIN.npz ...]

Bundled names work too. Training sees only the histories.
"""

import logging
import sys
import warnings

from lightning import Trainer, seed_everything

from dsp_torch import presets
from dsp_torch.benchmark import load_task
from dsp_torch.benchmark.scoring import score
from dsp_torch.training import FieldDataModule, RolloutModule

EPOCHS, UPDATES = 5, 100


def main(left_out: str, *sources: str) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    seed_everything(0)
    first, *others = ({"source": source, "history": load_task(source).test_start} for source in sources)
    data = FieldDataModule(**first, windows=UPDATES // len(sources), others=others)
    module = RolloutModule(10, "neural", learning_rate=0.005, truncation=24, anneal=True)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(accelerator="cpu", max_epochs=EPOCHS, limit_val_batches=0, **quiet).fit(module, datamodule=data)

    task = load_task(left_out)
    untrained, trained = (presets.neural(task.graph, task.sensors, task.hops) for _ in range(2))
    trained.load_state_dict(module.rollout.state_dict())
    tracker = presets.tracker(task.graph, task.sensors, task.hops, task.noise_std)
    plain, before, after = (score(model, task)["mse"] for model in (tracker, untrained, trained))
    print(f"{task.name}, ÷ the tracker: untrained {before / plain:.2f}, trained {after / plain:.2f}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
