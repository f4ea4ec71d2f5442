"""Settings, scores and pictures reach each of Lightning's loggers. All of them run offline."""

from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import loggers
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchdnf as dnf
from torchdnf import training
from torchdnf.training import DigitsData, FieldInspector, MapModule

pytestmark = pytest.mark.slow


def fit_a_map(trainer, logger):
    run = trainer(logger=logger, callbacks=[FieldInspector()], num_sanity_val_steps=0)
    run.fit(MapModule(dnf.DSOM((3, 4), 64, learning_rate=0.3)), DigitsData(2000))
    return run


def hparams_and_scores(run):
    log = EventAccumulator(run.logger.log_dir).Reload()
    (content,) = log.PluginTagToContent("hparams").values()
    logged = metadata.parse_session_start_info_plugin_data(content).hparams
    row = {name: getattr(value, value.WhichOneof("kind")) for name, value in logged.items()}
    saved = yaml.safe_load(Path(run.logger.log_dir, "hparams.yaml").read_text())
    assert all(row[name] in (value, str(value)) for name, value in saved.items())
    assert min(log.Tags()["scalars"]) == "Score"  # the one that the tab shows unasked
    return row, [event.value for event in log.Scalars("hp_metric")]


def test_a_run_logs_the_settings_of_its_map_and_a_score_for_each_validation(trainer):
    som = dnf.presets.binp_map((3, 4), 64, steps=3)
    som.cell.tau = 7.0
    (run := trainer(2)).fit(MapModule(som), DigitsData(500))
    row, scores = hparams_and_scores(run)
    expected = {"som": "FieldMap", "som.cell": "BINPCell", "som.shape": "(3, 4)", "som.steps": 3}
    expected |= {"som.cell.tau": 7, "som.cell.kernel.sigma": 1.2, "data.batch_size": 500}
    assert expected.items() <= row.items()
    assert len(scores) == 2 and scores[1] == run.callback_metrics["val/quantization_error"]
    assert "hyper_parameters" not in torch.load(run.checkpoint_callback.best_model_path)


def test_without_validation_the_score_is_that_of_training_and_a_users_settings_join(trainer):
    class Own(training.TrackerModule):
        def __init__(self, width=3):
            super().__init__(dnf.FieldCell(channels=1), encoder=torch.nn.Conv2d(1, 1, 1))
            self.save_hyperparameters()

    data = training.MovingTargetData(12, 4, 2, clips=4, batch_size=4)
    (run := trainer(limit_val_batches=0)).fit(Own(), data)
    row = yaml.safe_load(Path(run.logger.log_dir, "hparams.yaml").read_text())
    assert (row["width"], row["cell.resting"], row["learning_rate"]) == (3, -0.5, 0.03)
    assert row["encoder"].startswith("Conv2d(1, 1,")
    log = EventAccumulator(run.logger.log_dir).Reload()
    assert log.Scalars("hp_metric")[-1].value == run.callback_metrics["train/loss"]
    content = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert {"width", "cell.resting"} <= {
        *metadata.parse_session_start_info_plugin_data(content).hparams
    }


def test_any_other_logger_gets_png_files(trainer, tmp_path):
    run = fit_a_map(trainer, loggers.CSVLogger(tmp_path))
    folder = Path(run.logger.log_dir)
    assert Image.open(folder / "pictures/som/receptive_fields/0000001.png").size == (650, 650)
    assert {"hp_metric", "som/topographic_error"} <= {
        *(folder / "metrics.csv").read_text().split()[0].split(",")
    }
    assert yaml.safe_load((folder / "hparams.yaml").read_text())["som.learning_rate"] == 0.3


def test_a_logger_with_no_folder_never_overwrites_another_runs_pictures(tmp_path):
    class Bare(loggers.Logger):
        name = version = "bare"
        save_dir = tmp_path
        log_metrics = log_hyperparams = lambda *_: None

    kernel = dnf.Gaussian(1.0, 1.0)
    for _ in range(2):
        with FieldInspector().watch(kernel, Bare(), 0):
            kernel(torch.rand(1, 1, 5, 5))
    assert len([*tmp_path.rglob("0000000.png")]) == 2


@pytest.mark.filterwarnings("ignore")
def test_weights_and_biases_gets_them(trainer, tmp_path, monkeypatch):
    for name in ("CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("WANDB_CONSOLE", "off")
    wandb = pytest.importorskip("wandb")
    try:
        run = fit_a_map(trainer, loggers.WandbLogger(save_dir=tmp_path, offline=True))
        assert run.logger.experiment.config["som.learning_rate"] == 0.3
        assert (
            run.logger.experiment.summary["hp_metric"]
            == run.callback_metrics["val/quantization_error"]
        )
    finally:
        wandb.teardown()
    assert Image.open(next(tmp_path.rglob("media/images/som/receptive_fields*"))).size == (650, 650)


@pytest.mark.filterwarnings("ignore")
def test_mlflow_gets_them_and_takes_a_second_fit(trainer, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    pytest.importorskip("mlflow")
    logger = loggers.MLFlowLogger(tracking_uri=(tmp_path / "mlruns").as_uri())
    run = fit_a_map(trainer, logger)
    logged = logger.experiment.get_run(logger.run_id).data
    assert logged.params["som.learning_rate"] == "0.3"
    assert logged.metrics["hp_metric"] == run.callback_metrics["val/quantization_error"]
    assert Image.open(next(tmp_path.rglob("images/*receptive_fields*.png"))).size == (650, 650)
    run.lightning_module.som.learning_rate = 0.1
    trainer(logger=logger).fit(run.lightning_module, DigitsData(2000))
