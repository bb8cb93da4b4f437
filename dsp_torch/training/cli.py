"""`dsp-torch fit` and `dsp-torch test`, which follow Lightning's command-line conventions."""

import logging
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, instantiate_class
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from dsp_torch.storage.checkpoint import OPTIMISER_PARTS, read_checkpoint
from dsp_torch.training.datamodule import FieldDataModule
from dsp_torch.training.module import RolloutModule
from dsp_torch.training.rollout_report import RolloutReport
from dsp_torch.training.shipped_recipes import with_recipe_paths
from dsp_torch.training.training_report import TrainingReport

_BAD_INPUT = 2
_REPORT_DEFAULTS = {"report.baseline": True}
_TRAINER_DEFAULTS = {
    "accelerator": "auto" if torch.cuda.is_available() else "cpu",  # Apple's MPS has no float64.
    "devices": 1,
    "default_root_dir": "runs",
    "max_epochs": 25,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
}


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        # The usage text that would come first runs to a hundred lines.
        raise ValueError(message) from ex


class _CLI(LightningCLI):
    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(**{"prog": "dsp-torch", **kwargs})
        parser.add_argument(
            "-c", "--config", action="config", help="A YAML file of these options, or a recipe's name."
        )
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(TrainingReport, "report")
        parser.set_defaults(_REPORT_DEFAULTS)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """A checkpoint's settings become defaults, so that flags and configs take precedence."""
        super().parse_arguments(parser, args)
        command = self.config.subcommand
        if (path := self.config[command].get("ckpt_path")) in (None, "", "best", "last", "hpc"):
            return
        trained = read_checkpoint(path)["hyper_parameters"]
        plain = {name: value for name, value in trained.items() if isinstance(value, int | float | str)}
        names = (plain.keys() - {"options"}) & set(self.config[command].model.keys())
        self._parser(command).set_defaults({f"model.{name}": plain[name] for name in names})
        super().parse_arguments(parser, args)
        model = self.config[command].model
        if model.factory is None and model.method != (method := plain.get("method", model.method)):
            raise ValueError(f"{path} holds {method}, not {model.method}; give --model.method {method}")
        model.options = (trained.get("options") or {}) | (model.options or {})

    def _parse_ckpt_path(self) -> None:
        """Lightning would read the file unchecked, as a config, and import what it names."""

    def _add_configure_optimizers_method_to_model(self, subcommand: str | None) -> None:
        """Lightning would make the optimiser now, but the weights exist only once the graph is known."""
        for name in OPTIMISER_PARTS:
            if chosen := self._get(self.config_init, name):
                if getattr(self.model, name) is not None:
                    rank_zero_warn(f"--{name} takes the place of --model.{name}.")
                setattr(self.model, name, partial(instantiate_class, init=chosen))

    def after_fit(self) -> None:
        if path := getattr(self.trainer.checkpoint_callback, "best_model_path", None):
            self.trainer.print(f"The trained model is in {path}")


def _is_no_advert(record: logging.LogRecord) -> bool:
    return "Tip: For seamless cloud" not in record.getMessage()


def main(argv: Sequence[str]) -> int:
    """Run a subcommand, given as `argv[0]`, and return the exit status."""
    # So that a class_path finds the user's own module, as it would under `python -m`.
    sys.path.append(str(Path.cwd()))
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_no_advert)
    with warnings.catch_warnings():
        # Episodes are slices of one tensor in memory, so loader processes would gain nothing.
        warnings.filterwarnings("ignore", ".*does not have many workers")
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", ".*LeafSpec")
        warnings.filterwarnings("ignore", module="lightning.pytorch.cli")  # Its own use of jsonargparse.
        warnings.filterwarnings("ignore", "The dirpath has changed")  # Every run gets a new folder.
        try:
            _CLI(
                RolloutModule,
                FieldDataModule,
                args=with_recipe_paths(argv),
                seed_everything_default=0,
                trainer_defaults={**_TRAINER_DEFAULTS, "callbacks": [RolloutReport()]},
            )
        except (ValueError, OSError, MisconfigurationException, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "in loading state_dict" not in str(error):
                raise
            print(f"dsp-torch: error: {error}", file=sys.stderr)
            return _BAD_INPUT
    return 0
