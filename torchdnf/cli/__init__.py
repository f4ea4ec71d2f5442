"""The ``torchdnf`` command."""

import argparse
import importlib
import io
import sys
from collections.abc import Sequence

from torchdnf import __version__, _load_public_names
from torchdnf.cli import refusals

# Each command's module, which is imported only when the command is run, and its summary.
_COMMANDS = {
    "demo": ("demo", "run the four kinds of model, offline"),
    "explore": ("explore", "watch a field live, with stimuli to drag and sliders"),
    "fit": ("fit", "train from a config file, with Lightning"),
    "validate": ("fit", "score a checkpoint from a config file"),
    "test": ("fit", "the same, under the names test/..."),
    "predict": ("fit", "write a checkpoint's outputs for the data of a config file"),
    "organize": ("organize", "lay a table, an array or a folder of images out on a map"),
    "track": ("track", "follow a target through a video"),
}


def main(argv: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser("torchdnf", description="Dynamic neural fields for PyTorch.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (_, summary) in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(arguments[:1]).command
    _load_public_names()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file's text may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    module, _ = _COMMANDS[command]
    try:
        importlib.import_module(f"{__name__}.{module}").main(arguments)
    except (Exception, KeyboardInterrupt) as error:
        if module == "fit":  # it runs the user's code, whose faults need a traceback
            cause = refusals.cause_of(error)
            if cause is None:
                raise
            parser.exit(1, f"torchdnf {command}: {cause}\n")
        if not isinstance(error, ValueError | OSError | ImportError | KeyboardInterrupt):
            raise
        is_stop = isinstance(error, KeyboardInterrupt)
        lines = ["stopped" if is_stop else str(error), *getattr(error, "__notes__", ())]
        status = getattr(error, "status", 130) if is_stop else 1
        parser.exit(status, f"torchdnf {command}: " + "\n".join(lines) + "\n")
