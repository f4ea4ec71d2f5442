import numpy as np
import pytest
from PIL import Image

from torchdnf.organize import sources
from torchdnf.readers.arrays import read_archive
from torchdnf.readers.images import read_folder, read_pages
from torchdnf.readers.tables import TableOptions

RAMP = np.linspace(0, 1, 256).reshape(16, 16)


@pytest.mark.parametrize(("white", "kind"), [(1, "f4"), (255, "i4"), (4095, "u2"), (1023, "u2")])
def test_deep_images_keep_their_levels_on_one_scale(white, kind, tmp_path):
    for name, share in (("bright", 1), ("dim", 0.25)):
        Image.fromarray((white * share * RAMP).astype(kind)).save(tmp_path / f"{name}.tif")
    data = read_folder(tmp_path)
    np.testing.assert_allclose(
        data.values, [RAMP.ravel(), RAMP.ravel() / 4], atol=1.01 / max(255, white)
    )
    assert len(np.unique(next(read_pages(tmp_path / "bright.tif")))) > 200
    (tmp_path / "bright.tif").unlink()
    np.testing.assert_equal(read_folder(tmp_path, None, data.white).values[0], data.values[1])


def test_a_thumbnail_does_not_set_the_size(tmp_path):
    for number, side in enumerate([2, 20, 20, 90]):
        Image.new("L", (side, side)).save(tmp_path / f"{number}.png")
    assert read_folder(tmp_path).image_shape == (1, 20, 20)


@pytest.mark.parametrize("around", ["", "archive/"])
def test_splits_share_their_classes_and_white_shapes_stay_visible(around, tmp_path):
    shapes = np.random.default_rng(0).random((4, 8, 8)) < 0.4
    names = ["test/cat", "test/dog", "train/cat", "train/dog"]
    for name, shape in zip(names, shapes, strict=True):
        (folder := tmp_path / (around + name)).mkdir(parents=True)
        icon = np.dstack([np.full((8, 8, 3), 255), 255 * shape])
        Image.fromarray(icon.astype(np.uint8)).save(folder / "0.png")
    data = read_folder(tmp_path)
    assert data.text["label"] == ["cat", "dog"] * 2 and data.text["split"][1:3] == ["test", "train"]
    assert (data.values == shapes.reshape(4, -1)).all() and data.ground == "black"
    assert (read_folder(tmp_path, ground="white").values == 1).all()


def test_an_archive_may_have_its_channels_last_and_its_labels_in_a_column(tmp_path):
    images = np.random.default_rng(0).random((5, 4, 6, 3))
    np.savez(path := tmp_path / "a.npz", images=images, labels=np.arange(5)[:, None])
    data = read_archive(path, None, None)
    assert data.image_shape == (3, 4, 6) and data.text == {"labels": list("01234")}
    assert (data.values.reshape(5, 3, 4, 6)[:, 1] == images[..., 1]).all()
    # A map that was trained on them as a table keeps its order of features.
    assert (
        sources.read(path, TableOptions(), {"features": []}).values == images.reshape(5, -1)
    ).all()
