"""Keeps Lightning's advice that does not apply out of the commands' output."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_ADVICE = (
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    ".*but have no `val_dataloader`",
)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for message in _ADVICE:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        logger.setLevel(level)
