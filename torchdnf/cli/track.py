"""``torchdnf track``."""

import argparse
from pathlib import Path

from torchdnf.video.evidence import DEFAULT_BACKBONE, require


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "torchdnf track", description="Follow a target through a video."
    )
    parser.add_argument("video", type=Path, help="a video file, or a folder of frames")
    parser.add_argument(
        "--box", type=_box, metavar="X,Y,W,H", help="in the first frame, in pixels from 0"
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="never overwritten")
    parser.add_argument(
        "--truth", type=Path, metavar="FILE", help="a box or polygon per frame, to score against"
    )
    parser.add_argument(
        "--backbone", default=DEFAULT_BACKBONE, help="a timm model (default: %(default)s)"
    )
    parser.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="a tracker trained with configs/video.yaml"
    )
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments[1:])
    require("av")

    from torchdnf.video.run import track

    source = options.video, options.box, options.out, options.truth
    track(*source, options.backbone, options.device, options.checkpoint)


def _box(text: str) -> list[float]:
    try:
        x, y, width, height = map(float, text.split(","))
    except ValueError as error:
        raise argparse.ArgumentTypeError(
            f"expected four numbers such as 205,151,17,50, got {text!r}"
        ) from error
    return [x, y, width, height]
