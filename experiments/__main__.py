"""``python -m experiments NAME|all [--quick] [--out DIR]``."""

import argparse
import importlib
from collections.abc import Sequence

from experiments.report import add_options, reporting

PAPERS = ("attention", "local_inhibition", "self_organization", "binp", "velocity", "switching")
OTHERS = (
    "path_integration",
    "mnist",
    "small_data",
    "skewed_data",
    "lifelong",
    "codebook",
    "filters",
    "orientations",
    "tracker",
    "comparison",
    "place_cells",
    "head_direction",
    "digit_tracking",
    "video",
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Rerun an experiment.")
    parser.add_argument(
        "names",
        nargs="+",
        choices=(*PAPERS, *OTHERS, "all"),
        help="all is every paper",
        type=lambda name: name.replace("-", "_"),
    )
    add_options(parser)
    options = parser.parse_args(argv)
    for name in [
        name for given in options.names for name in (PAPERS if given == "all" else [given])
    ]:
        try:
            with reporting(name, options) as report:
                importlib.import_module(f"experiments.{name}").run(report)
        except (OSError, ValueError, ImportError) as error:
            parser.exit(1, f"{name}: {error}\n")


if __name__ == "__main__":
    main()
