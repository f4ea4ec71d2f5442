"""``torchdnf organize``."""

import argparse
import re
from pathlib import Path

from torchdnf.maps.recipes import METHODS
from torchdnf.maps.space import DISTANCES


def main(arguments: list[str]) -> None:
    parser = _parser()
    given = vars(parser.parse_args(arguments[1:]))

    from torchdnf.organize.run import NewMap, organize
    from torchdnf.readers.tables import TableOptions

    new = {name: given[name] for name in NewMap._fields if name in given}
    if "map" in given and new:
        parser.error(f"a saved --map has its own {next(iter(new))}")
    if "train" in given and "map" not in given:
        parser.error("--train continues a saved --map; a new map is always trained")
    only_applied = "map" in given and "train" not in given
    if "updates" in given and (only_applied or given["updates"] < 1):
        parser.error("--updates must be positive, and with --map it needs --train")
    if "header" in given:
        given["header"] = given["header"] == "yes"
    table = TableOptions(**{name: given[name] for name in TableOptions._fields if name in given})
    updates = 0 if only_applied else given.get("updates")
    start = given.get("map", NewMap(**new))
    organize(
        given["data"],
        given["out"],
        start,
        table,
        updates,
        given["seed"],
        given["device"],
        given.get("clusters"),
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchdnf organize",
        description="Lay samples out on a self-organising map, and write a report.",
        epilog="Limits: a table of 256 MB, an array of 10^9 numbers, 100,000 images, 10,000 "
        "features, 10,000 units, and 30 million units times features.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument(
        "data",
        type=Path,
        help="a table (text, .xlsx or .parquet), an .npy or .npz file, or a folder of images",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="never overwritten")
    parser.add_argument("--updates", type=int, metavar="N", help="samples to learn from")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--device", default="cpu", help="finds each sample's unit; learning is always on the CPU"
    )
    parser.add_argument(
        "--clusters", type=int, metavar="N", help="default: as many as there are labels, or 6"
    )
    new = parser.add_argument_group("a new map")
    new.add_argument("--shape", type=_shape, metavar="ROWSxCOLUMNS", help="default: from the data")
    new.add_argument("--method", choices=METHODS, help="default: field")
    new.add_argument(
        "--warm-up", type=int, metavar="N", help="first samples that unfold a large map; 10 a unit"
    )
    new.add_argument("--lattice", choices=("rectangular", "hexagonal"))
    new.add_argument("--boundary", choices=("zeros", "circular"), help="a plane or a torus")
    new.add_argument("--distance", choices=DISTANCES)
    new.add_argument(
        "--scale", choices=("standard", "robust", "log", "none"), help="of each column"
    )
    new.add_argument(
        "--no-scale", dest="scale", action="store_const", const="none", help="--scale none"
    )
    saved = parser.add_argument_group("a saved map")
    saved.add_argument("--map", type=Path, metavar="FILE", help="apply this map.pt to the data")
    saved.add_argument("--train", action="store_true", help="and train it further")
    table = parser.add_argument_group("tables", "Each is found from the file unless it is given.")
    table.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the features, by name or number",
    )
    table.add_argument(
        "--ignore", nargs="+", action="extend", metavar="NAME", help="columns to leave out"
    )
    table.add_argument(
        "--one-hot", nargs="+", action="extend", metavar="NAME", help="text columns, as features"
    )
    table.add_argument("--label", metavar="NAME", help="the column of classes")
    table.add_argument(
        "--missing", nargs="+", action="extend", metavar="CODE", help="such as -9999; arrays too"
    )
    table.add_argument("--sheet", metavar="NAME", help="of a workbook, by name or number")
    table.add_argument("--header", choices=("yes", "no"))
    table.add_argument("--delimiter", type=_delimiter, help="one character, or tab")
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    table.add_argument("--encoding", help="such as cp1250")
    return parser


def _shape(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)[x,×](\d+)", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"expected rows and columns such as 10x12, got {text!r}")
    return int(match[1]), int(match[2])


def _delimiter(text: str) -> str:
    mark = "\t" if text in ("tab", r"\t") else text
    if len(mark) != 1:
        raise argparse.ArgumentTypeError(f"expected one character or tab, got {text!r}")
    return mark
