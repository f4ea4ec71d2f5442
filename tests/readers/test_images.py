import numpy as np
import pytest
from PIL import Image

from torchdnf.readers.images import read_folder, read_image

RAMP = np.linspace(0, 1, 256).reshape(16, 16)


@pytest.mark.parametrize(("white", "kind"), [(1, "f4"), (255, "i4"), (4095, "u2"), (1023, "u2")])
def test_deep_images_keep_their_levels_on_one_scale(white, kind, tmp_path):
    for name, share in (("bright", 1), ("dim", 0.25)):
        Image.fromarray((white * share * RAMP).astype(kind)).save(tmp_path / f"{name}.tif")
    data = read_folder(tmp_path)
    np.testing.assert_allclose(
        data.values, [RAMP.ravel(), RAMP.ravel() / 4], atol=1.01 / max(255, white)
    )
    assert len(np.unique(read_image(tmp_path / "bright.tif"))) > 200
    (tmp_path / "bright.tif").unlink()
    np.testing.assert_equal(read_folder(tmp_path, None, data.white).values[0], data.values[1])


def test_a_thumbnail_does_not_set_the_size(tmp_path):
    for number, side in enumerate([2, 20, 20, 90]):
        Image.new("L", (side, side)).save(tmp_path / f"{number}.png")
    assert read_folder(tmp_path).image_shape == (1, 20, 20)
