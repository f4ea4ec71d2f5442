"""Training runs for the studies: from a config file, quietly, and several at a time."""

import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import lightning as L
import torch
import yaml
from jsonargparse import ArgumentParser

from torchdnf.training.log_filters import quiet_lightning

T = TypeVar("T")
CONFIGS = Path(__file__).parents[1] / "configs"
TUNING_SEED = 100  # no reported run has it


def configured(name: str, seed: int, **data: Any) -> tuple[Any, Any, int]:
    """A config file's model, its data with these settings, and its epochs."""
    config = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text())
    config["data"].setdefault("init_args", {}).update(data, seed=seed)
    parser = ArgumentParser()
    parser.add_subclass_arguments(L.LightningModule, "model")
    parser.add_subclass_arguments(L.LightningDataModule, "data")
    torch.manual_seed(seed)
    # jsonargparse has renamed the method.
    instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes
    built = instantiate(parser.parse_object({key: config[key] for key in ("model", "data")}))
    return built.model, built.data, config["trainer"]["max_epochs"]


def fit(module: L.LightningModule, data: L.LightningDataModule, **options: Any) -> None:
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet_lightning():
        trainer = L.Trainer(
            devices=1, limit_val_batches=0, enable_model_summary=False, **quiet, **options
        )
        trainer.fit(module, data)


def in_processes(run: Callable[..., T], cases: Iterable[tuple[Any, ...]]) -> list[T]:
    """``run(*case)`` for each case, on one thread, with a process for each of torch's threads."""
    if (count := torch.get_num_threads()) == 1:
        return [run(*case) for case in cases]
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _one_thread) as pool:
        return [job.result() for job in [pool.submit(run, *case) for case in cases]]


def tried(
    run: Callable[..., Sequence[float]], case: tuple[Any, ...], settings: Sequence[Any]
) -> dict[Any, float]:
    """For each setting, the last figure of ``run(*case, setting, TUNING_SEED)``."""
    results = in_processes(run, [(*case, setting, TUNING_SEED) for setting in settings])
    scores = {setting: result[-1] for setting, result in zip(settings, results, strict=True)}
    for setting, score in scores.items():
        print(f"  {case} with {setting}: {score:.3f}", flush=True)
    return scores


def _one_thread() -> None:
    torch.set_num_threads(1)
