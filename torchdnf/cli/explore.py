"""``torchdnf explore``."""

import argparse

from torchdnf import explore


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("torchdnf explore", description="Watch a field as it runs.")
    parser.add_argument("--preset", choices=list(explore.MODELS), default="attention")
    parser.add_argument(
        "--page", action="store_true", help="serve a local page, even if a window could open"
    )
    options = parser.parse_args(arguments[1:])
    explore.show(options.preset, options.page)
