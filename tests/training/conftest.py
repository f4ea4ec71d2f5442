import lightning as L
import pytest

from torchdnf.training.log_filters import quiet_lightning


@pytest.fixture
def trainer(tmp_path):
    def build(epochs=1, **options):
        plain = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
        return L.Trainer(max_epochs=epochs, default_root_dir=tmp_path, **plain | options)

    with quiet_lightning():
        yield build
