"""Keeps the processes of a fit, and a fit that resumes, from repeating the same random draws."""

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer


class Reseed(Callback):
    """Mixes the rank and the step into torch's seed, which Lightning sets alike for every rank and run."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_rank or trainer.global_step:
            entropy = int(torch.randint(2**31, ())), trainer.global_rank, trainer.global_step
            torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))
