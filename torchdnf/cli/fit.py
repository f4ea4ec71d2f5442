"""``torchdnf fit``, ``validate``, ``test`` and ``predict``."""

import warnings
from pathlib import Path

from lightning import Trainer
from lightning.pytorch.cli import LightningCLI

from torchdnf import storage
from torchdnf.training.log_filters import quiet_lightning


def main(arguments: list[str]) -> None:
    with quiet_lightning():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        cli = LightningCLI(
            args=arguments,
            parser_kwargs={"prog": "torchdnf"},
            trainer_defaults={"accelerator": "auto", "devices": 1, "log_every_n_steps": 10},
            auto_configure_optimizers=False,
        )
    if arguments[0] == "predict":
        _write_predictions(cli.trainer)


def _write_predictions(trainer: Trainer) -> None:
    """Lightning's command would throw them away."""
    wanted = Path(trainer.default_root_dir) / "predictions-1"
    folder = trainer.strategy.broadcast(trainer.is_global_zero and storage.new_folder(wanted))
    path = Path(str(folder)) / f"rank-{trainer.global_rank}.pt"
    storage.write({"batches": trainer.predict_loop.predictions}, path)
    print(f"The predictions are in {path}.")
