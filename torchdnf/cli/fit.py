"""``torchdnf fit``, ``validate``, ``test`` and ``predict``."""

import re
import sys
import warnings
from pathlib import Path
from typing import Any

from lightning.pytorch.cli import LightningCLI

from torchdnf import storage
from torchdnf.training.checkpoints import Resumable
from torchdnf.training.log_filters import quiet_lightning


class _Commands(LightningCLI):
    """A checkpoint's settings hold, but for those that the command line gives."""

    def __init__(self, arguments: list[str]) -> None:
        flags = (re.match(r"--model\.(?:init_args\.)?(\w+)", each) for each in arguments)
        self._overridden = {flag[1] for flag in flags if flag}
        super().__init__(
            args=arguments,
            parser_kwargs={"prog": "torchdnf"},
            trainer_defaults={"accelerator": "auto", "devices": 1, "log_every_n_steps": 10},
            auto_configure_optimizers=False,
        )

    def before_validate(self) -> None:
        path = self.config[self.subcommand].get("ckpt_path")
        model: Any = self.model
        if not path:
            warnings.warn(
                f"there is no --ckpt_path, so this {type(model).__name__} runs untrained",
                stacklevel=1,
            )
        elif isinstance(model, Resumable) and str(path) not in ("best", "last", "hpc"):
            self.model = model.as_saved_in(path, self._overridden)

    before_test = before_predict = before_validate

    def after_predict(self) -> None:
        """Lightning's command would throw the predictions away."""
        trainer = self.trainer
        wanted = Path(trainer.default_root_dir) / "predictions-1"
        folder = storage.new_folder(wanted) if trainer.is_global_zero else None
        folder = trainer.strategy.broadcast(folder)
        path = Path(str(folder)) / f"rank-{trainer.global_rank}.pt"
        by_file = getattr(self.model, "predictions_by_file", {})
        storage.write({"batches": trainer.predict_loop.predictions, **by_file}, path)
        print(f"The predictions are in {path}.")


def main(arguments: list[str]) -> None:
    # A config may name the user's own classes. They come last, so that they hide no library.
    here = str(Path.cwd())
    if here not in sys.path:
        sys.path.append(here)
    with quiet_lightning():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter is intended")
        _Commands(arguments)
