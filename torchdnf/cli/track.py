"""``torchdnf track``."""

import argparse
from pathlib import Path

from torchdnf.video.evidence import DEFAULT_BACKBONE, require


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "torchdnf track", description="Follow a target through a video."
    )
    parser.add_argument(
        "video", type=Path, help="a video file, a TIFF stack, or a folder of frames"
    )
    parser.add_argument(
        "--box",
        type=_box,
        action="append",
        default=[],
        metavar="X,Y,W,H",
        help="in the first frame, in pixels from 0",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="never overwritten")
    parser.add_argument(
        "--truth", type=Path, metavar="FILE", help="labels to score against: text, MOT or CVAT"
    )
    parser.add_argument("--target", metavar="ID", help="which target of --truth, if it has several")
    parser.add_argument(
        "--backbone", default=DEFAULT_BACKBONE, help="a timm model (default: %(default)s)"
    )
    parser.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="a tracker trained with configs/video.yaml"
    )
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments[1:])
    if len({tuple(box) for box in options.box}) > 1:
        parser.error("a run follows one --box; run it once for each target")
    if options.target is not None and options.truth is None:
        parser.error("--target chooses among the targets of --truth")
    require("av")

    from torchdnf.video.run import track

    box = options.box[0] if options.box else None
    track(
        options.video,
        box,
        options.out,
        options.truth,
        options.backbone,
        options.device,
        options.checkpoint,
        options.target,
    )


def _box(text: str) -> list[float]:
    try:
        x, y, width, height = map(float, text.split(","))
    except ValueError as error:
        raise argparse.ArgumentTypeError(
            f"expected four numbers such as 205,151,17,50, got {text!r}"
        ) from error
    return [x, y, width, height]
