"""Made-up videos, their labels, and a backbone that needs no download."""

import struct

import av
import numpy as np
import torch
from PIL import Image
from sklearn.datasets import load_sample_images
from torch import nn


def set_display_matrix(path, a, b, c, d):
    raw = bytearray(path.read_bytes())
    at = raw.rindex(b"tkhd") + 44
    raw[at : at + 20] = struct.pack(">5i", a << 16, b << 16, 0, c << 16, d << 16)
    path.write_bytes(raw)


CHINA, FLOWER = map(Image.fromarray, load_sample_images().images)
BOXES = np.array([[20 + 4 * t, 40 + t, 36, 30] for t in range(20)], float)


def backbone(*_):
    torch.manual_seed(0)
    layers = [nn.Conv2d(3, 48, 7, 4, 3), nn.ReLU(), nn.Conv2d(48, 128, 3, padding=1), nn.ReLU()]
    return nn.Sequential(*layers)


def frame(*boxes, size=(321, 161)):
    picture = CHINA.crop((0, 200, size[0], 200 + size[1]))
    for x, y, w, h in np.round(boxes).astype(int).reshape(-1, 4):
        picture.paste(FLOWER.crop((200, 110, 430, 340)).resize((w, h)), (x, y))
    return np.asarray(picture)


def encode(path, frames, pixels="rgb24"):
    with av.open(str(path), "w", options={"movflags": "faststart"}) as container:
        stream = container.add_stream("png", 25)
        stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], pixels
        for each in frames:
            container.mux(
                stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(each), "rgb24"))
            )
        container.mux(stream.encode())
    return path


def labeled_clips(folder):
    """One of each layout. Every third frame of the second has no label."""
    frames = [frame(box) for box in BOXES[:9]]
    (folder / "b" / "img").mkdir(parents=True)
    encode(folder / "a.mov", frames)
    np.savetxt(folder / "a.txt", BOXES[:9])
    for number, each in enumerate(frames):
        Image.fromarray(each).save(folder / "b" / "img" / f"{number}.bmp")
    gaps = np.where(np.arange(9)[:, None] % 3 == 2, np.nan, BOXES[:9])
    np.savetxt(folder / "b" / "groundtruth_rect.txt", gaps, delimiter=",")
    return folder
