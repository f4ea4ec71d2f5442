"""``torchdnf demo``."""

import argparse
from pathlib import Path


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "torchdnf demo",
        description="Run the four kinds of model offline, and draw them for TensorBoard.",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs/demo"),
        metavar="DIR",
        help="each run gets a new folder in here (default: %(default)s)",
    )
    parser.add_argument("--quick", action="store_true", help="train only briefly, as a check")
    parser.add_argument("--device", help="such as cpu, cuda:1 or mps (default: a GPU, if any)")
    options = parser.parse_args(arguments[1:])

    from torchdnf.training import demo

    demo.run(options.out, options.quick, options.device)
