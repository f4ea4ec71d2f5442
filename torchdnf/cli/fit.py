"""``torchdnf fit`` and ``torchdnf validate``."""

import warnings

from lightning.pytorch.cli import LightningCLI

from torchdnf.training.quiet import quiet_lightning


def main(arguments: list[str]) -> None:
    with quiet_lightning():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        LightningCLI(
            args=arguments,
            parser_kwargs={"prog": "torchdnf"},
            trainer_defaults={"accelerator": "auto", "devices": 1, "log_every_n_steps": 10},
            auto_configure_optimizers=False,
        )
