"""``python -m experiments NAME... [--quick | --publish] [--data FOLDER] [--out DIR]``."""

import argparse
import importlib
from collections.abc import Sequence

from experiments.report import add_options, reporting

PAPERS = ("attention", "local_inhibition", "self_organization", "binp", "velocity", "switching")
STUDIES = {
    "path_integration": "path_integration",
    "mnist": "maps_on_mnist",
    "small_data": "maps_on_small_data",
    "skewed_data": "maps_on_skewed_data",
    "lifelong": "lifelong_maps",
    "binp_sheets": "binp_sheets",
    "skin": "skin",
    "codebook": "map_codebook",
    "filters": "map_filters",
    "orientations": "orientation_maps",
    "cortex": "cortex",
    "tracker": "trained_field",
    "comparison": "blob_tracking",
    "digit_tracking": "digit_tracking",
    "encoder": "behind_an_encoder",
    "keypoints": "keypoints",
    "mouse": "mouse_keypoints",
    "contours": "contours",
    "several_targets": "several_targets",
    "commanded": "commanded_tracking",
    "block": "field_block",
    "video": "video_tracking",
    "video_outline": "video_outline",
    "place_cells": "place_cells",
    "head_direction": "head_direction",
    "few_labels": "few_labels",
    "confidence": "confidence",
    "robots": "robots",
    "response_times": "response_times",
}
MODULES = {
    **{name: f"papers.{name}" for name in (*PAPERS, "search")},
    **{name: f"studies.{module}" for name, module in STUDIES.items()},
    **{name: f"manual.{name}" for name in ("diagrams", "gallery", "tutorials", "screenshots")},
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments", description="Rerun an experiment.")
    parser.add_argument(
        "names",
        nargs="+",
        choices=(*MODULES, "all"),
        metavar="NAME",
        help="one of %(choices)s. all is every paper",
        type=lambda name: name.replace("-", "_"),
    )
    add_options(parser)
    options = parser.parse_args(argv)
    for name in [
        name for given in options.names for name in (PAPERS if given == "all" else [given])
    ]:
        try:
            with reporting(name, options) as report:
                importlib.import_module(f"experiments.{MODULES[name]}").run(report)
        except (OSError, ValueError, ImportError) as error:
            parser.exit(1, f"{name}: {error}\n")


if __name__ == "__main__":
    main()
