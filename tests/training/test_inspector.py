import importlib
import io
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import torchdnf as dnf
from tests.support.reference import close
from torchdnf.training import DigitsData, FieldInspector, MapModule, SequentialModule

pytestmark = pytest.mark.slow


def events(run):
    return EventAccumulator(run.logger.log_dir, size_guidance={"images": 0}).Reload()


def pictures(log, tag):
    return [np.array(Image.open(io.BytesIO(i.encoded_image_string)), int) for i in log.Images(tag)]


def watched(model, folder, *calls, inspector=None):
    """The log of a plain loop with one drawing for each call."""
    inspector = inspector or FieldInspector()
    with SummaryWriter(folder) as writer:
        for step, call in enumerate(calls):
            with inspector.watch(model, writer, step):
                call()
    return EventAccumulator(str(folder), size_guidance={"images": 0}).Reload()


class Classifier(L.LightningModule):
    def __init__(self, cell):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(1, 2, 3), dnf.Settle(cell, check_finite=False))

    def training_step(self, batch, index):
        return self.layers(batch[0]).mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def test_a_field_deep_in_any_model_is_drawn_in_color(trainer):
    run = trainer(callbacks=[FieldInspector()])
    run.fit(Classifier(dnf.FieldCell(channels=2, resting=-3.0)), DigitsData(500))
    log = events(run)
    assert set(log.Tags()["images"]) == {
        "layers.1/input_fields",
        "layers.1/measured_fields",
        "layers.1.cell/activity",
        "layers.1.cell/kernel",
    }
    assert "layers.1.cell/histograms/resting" in log.Tags()["histograms"]
    assert log.Scalars("layers.1.cell/parameters/resting")[0].value == pytest.approx(-3, abs=0.01)
    # All of it lies below zero, which would clip to black.
    potential = pictures(log, "layers.1.cell/activity")[0][470:490, 60:110]
    assert (potential[..., 2] - potential[..., 0]).min() > 40


def test_a_diverged_field_stops_the_run(trainer):
    model = Classifier(dnf.FieldCell(dnf.Uniform(1e12), rate=nn.ReLU(), resting=5.0))
    with pytest.raises((RuntimeError, ValueError), match="diverged|NaN"):
        trainer(callbacks=[FieldInspector()]).fit(model, DigitsData(2000))


def test_a_map_is_drawn_over_training_and_looking_changes_nothing(trainer):
    states = []
    for callbacks in ([], [FieldInspector()]):
        torch.manual_seed(1)
        cell = dnf.presets.binp((4, 5))
        module = MapModule(dnf.FieldMap((4, 5), 64, cell, reset=False, steps=3))
        (run := trainer(2, callbacks=callbacks)).fit(module, DigitsData(500))
        states.append(module.state_dict())
    close(*states, 0)
    log = events(run)
    assert [image.step for image in log.Images("som/receptive_fields")] == [0, 3, 6]
    assert {"som/u_matrix", "som/hit_map", "som.cell/activity"} <= set(log.Tags()["images"])
    ours, theirs = (log.Scalars(f"{name}/quantization_error")[-1].value for name in ("som", "val"))
    assert ours == pytest.approx(theirs)


def small(base=L.LightningModule, validates=True):
    class Model(base):
        def __init__(self):
            super().__init__()
            self.kernel = dnf.Learned(torch.eye(3))

        def training_step(self, batch, index):
            return self.kernel(batch).mean()

        def test_step(self, batch, index):
            self.kernel(batch)

        validation_step = test_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    data = DataLoader(torch.rand(8, 1, 5, 6), 2)
    return Model(), data, data if validates else None


@pytest.mark.filterwarnings("ignore:You defined a `validation_step`")
@pytest.mark.parametrize(
    ("inspector", "options", "validates", "steps"),
    [
        ({}, {}, True, [0, 4, 8, 12]),
        ({"every": 2}, {"num_sanity_val_steps": 0}, True, [1, 8, 12]),
        ({}, {"check_val_every_n_epoch": 2}, True, [0, 4, 8, 12]),
        ({}, {"max_steps": 6}, False, [1, 4, 6]),
        ({"every_n_steps": 5}, {}, True, [0, 5, 10, 12]),
        ({"every_n_steps": 2}, {"accumulate_grad_batches": 2}, False, [1, 2, 4, 6]),
    ],
)
def test_it_draws_when_it_is_told_to(trainer, inspector, options, validates, steps):
    run = trainer(3, callbacks=[FieldInspector(**inspector)], **options)
    run.fit(*small(validates=validates))
    assert [image.step for image in events(run).Images("kernel/kernel")] == steps


@pytest.mark.parametrize("package", ["lightning", "pytorch_lightning"])
def test_a_compiled_model_is_drawn_under_either_import(package, tmp_path):
    lightning, graphs = importlib.import_module(package), []
    model, data, _ = small(lightning.LightningModule)
    run = lightning.Trainer(
        max_epochs=1, callbacks=[FieldInspector()], default_root_dir=tmp_path, accelerator="cpu"
    )
    torch.compiler.reset()
    run.fit(
        torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph), data, data
    )
    assert graphs and [image.step for image in events(run).Images("kernel/kernel")] == [0, 4]


def test_a_test_run_is_drawn(trainer):
    model, data, _ = small()
    (run := trainer(callbacks=[FieldInspector()])).test(model, data, verbose=False)
    assert len(events(run).Images("kernel/kernel")) == 1


def test_a_run_with_nothing_drawn_says_why(trainer, tmp_path):
    model, data, _ = small()
    with pytest.warns(UserWarning, match="without a TensorBoardLogger"):
        trainer(callbacks=[FieldInspector()], logger=False).fit(model, data, data)
    model.kernel = nn.Conv2d(1, 1, 1)
    with pytest.warns(UserWarning, match="Model holds no map, field or kernel"):
        trainer(callbacks=[FieldInspector()]).fit(model, data, data)
    model.idle = dnf.FieldCell()
    with pytest.warns(UserWarning, match="idle got no input"):
        watched(model, tmp_path, lambda: None)


def test_pictures_share_a_scale_until_it_is_outgrown(tmp_path):
    kernel, x = dnf.Learned(torch.eye(3)).requires_grad_(False), torch.rand(1, 1, 8, 8)
    calls = [lambda by=by: (kernel.weight.mul_(by), kernel(x)) for by in (1, 2, 0.25, 1000)]
    first, stronger, weaker, huge = pictures(watched(kernel, tmp_path, *calls), "model/kernel")
    tile, bar = np.s_[:, :520], np.s_[:, 546:]
    assert stronger[tile].sum() < first[tile].sum() < weaker[tile].sum()
    assert (first[bar] == stronger[bar]).all() and (first[bar] == weaker[bar]).all()
    assert (first[bar] != huge[bar]).any()


def test_a_resumed_run_keeps_its_scales(trainer):
    (run := trainer(callbacks=[first := FieldInspector()])).fit(*small())
    model, data, _ = small()
    model.kernel.weight.data *= 2
    path = run.checkpoint_callback.best_model_path
    trainer(2, callbacks=[second := FieldInspector()]).fit(model, data, data, ckpt_path=path)
    assert second.state_dict()["scales"] == first.state_dict()["scales"] != {}


SEQUENCES = {
    "ring": lambda: (dnf.Recurrent(dnf.FieldCell(ndim=1), record="last"), (6, 2, 3, 9)),
    "volume": lambda: (dnf.Recurrent(dnf.FieldCell(ndim=3), batch_first=True), (2, 4, 2, 3, 4, 5)),
    "filter": lambda: (dnf.FieldFilter(channels=2, boundary="zeros"), (6, 2, 2, 7, 8)),
    "velocity": lambda: (dnf.Recurrent(dnf.VelocityFieldCell((8, 9), 4)), (3, 2, 1, 8, 9)),
}


@pytest.mark.filterwarnings("error:FieldInspector")
@pytest.mark.parametrize("name", SEQUENCES)
def test_a_sequence_is_drawn_over_time(name, tmp_path):
    layer, shape = SEQUENCES[name]()
    tags = watched(layer, tmp_path, lambda: layer(torch.rand(shape))).Tags()["images"]
    assert {*tags} == {"model/input_fields", "cell/activity", "cell/kernel", "cell/over_time"}


@pytest.mark.filterwarnings("error:FieldInspector")
def test_an_architecture_shows_its_outputs_and_projections(tmp_path):
    model = dnf.Architecture(dt=0.25).add("input", 1.0, shape=(9,))
    model.add("wide", dnf.Gaussian(1.0, 2.0), ["input"])
    model.add("field", dnf.FieldCell(ndim=1, shape=(9,)), ["wide"])
    log = watched(model, tmp_path, lambda: dnf.Recurrent(model)({"input": torch.rand(5, 2, 1, 9)}))
    tags = log.Tags()["images"]
    assert "model/over_time/field" in tags and sum(tag.endswith("/kernel") for tag in tags) == 2


@pytest.mark.filterwarnings("error:FieldInspector")
@pytest.mark.filterwarnings("error:the hooks on")
def test_map_layers_are_drawn_and_projected_and_looking_changes_nothing(trainer):
    states = []
    for callbacks in ([], [FieldInspector()]):
        torch.manual_seed(0)
        filters = dnf.MapConv2d(dnf.DSOM((3, 4), 9), 3)
        layers = [filters, nn.BatchNorm2d(12), dnf.MapQuantizer(dnf.DSOM((4, 5), 12)), nn.Flatten()]
        module = SequentialModule([*layers, nn.Dropout(), nn.Linear(432, 10)])
        (run := trainer(callbacks=callbacks, limit_train_batches=3)).fit(module, DigitsData())
        states.append(module.state_dict())
    close(*states, 0)
    wanted = {"layers.0.som/orientation_map", "layers.2.som/component_planes"}
    assert wanted | {"layers.2/input_fields"} <= set(events(run).Tags()["images"])
    (table,) = Path(run.logger.log_dir, "00003").glob("layers.2.som/tensors.tsv")
    close(torch.tensor(np.loadtxt(table)[:20]).float(), layers[2].som.flat_prototypes, 1e-3)
    assert table.with_name("metadata.tsv").read_text().split("\n")[8] == "prototype\t1\t2"


def test_a_plain_loop_draws_every_n_steps_and_projects_ever_more_rarely(tmp_path):
    som, x = dnf.DSOM((6,), 1), torch.rand(50, 1)
    log = watched(
        som, tmp_path, *[lambda: som.learn(x)] * 7, inspector=FieldInspector(every_n_steps=2)
    )
    assert [image.step for image in log.Images("model/hit_map")] == [0, 2, 4, 6]
    assert sorted(path.name for path in tmp_path.glob("0*")) == ["00000", "00002", "00006"]


@pytest.mark.filterwarnings("error:FieldInspector")
def test_the_skin_is_measured_with_its_datas_probes_and_has_no_orientations(trainer):
    som, data = dnf.presets.skin_map((12, 12)), dnf.training.TouchData(touches=1500)
    (run := trainer(callbacks=[FieldInspector()])).fit(MapModule(som, online=True), data)
    log = events(run)
    assert "som/measured_fields" in log.Tags()["images"]
    assert "som/orientation_map" not in log.Tags()["images"]
    radius = dnf.metrics.measured_fields(som, som, data.probes()).radii.nanmean()
    assert log.Scalars("som/measured_radius")[-1].value == pytest.approx(float(radius))


@pytest.mark.filterwarnings("error:FieldInspector")
def test_a_field_with_gaps_is_drawn_and_no_picture_is_too_wide_for_a_card(tmp_path):
    som, x = dnf.presets.binp_map((4, 5), 25, lattice="hexagonal"), torch.rand(30, 25)
    log = watched(som, tmp_path, lambda: som.learn(x))
    assert "cell/activity" in log.Tags()["images"]
    assert max(log.Images(tag)[0].width for tag in log.Tags()["images"]) < 750


def test_the_activity_is_drawn_beside_the_input_of_the_same_call(tmp_path):
    model = nn.Sequential(nn.Conv2d(3, 2, 3), dnf.Settle(dnf.FieldCell(channels=2)))
    red, green = torch.eye(3)[:2, None, :, None, None].expand(-1, -1, -1, 8, 8)
    log = watched(model, tmp_path, lambda: (model(red), model(green)))
    picture = pictures(log, "1.cell/activity")[0]
    assert (picture == [0, 255, 0]).all(2).sum() > 10_000 and not (picture == [255, 0, 0]).all(
        2
    ).any()


@pytest.mark.parametrize(
    ("epochs", "steps"), [(8, [0, 2, 8, 18, 32]), (-1, [0, 4, 16, 20])], ids=["known", "endless"]
)
def test_snapshots_of_what_is_learned_lie_between_the_first_and_last_drawing(
    trainer, epochs, steps
):
    class Stop(L.Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = epochs < 0 and trainer.global_step == 20

    run = trainer(epochs, callbacks=[FieldInspector(8, snapshots=3), Stop()])
    run.fit(MapModule(dnf.DSOM((3, 4), 64)), DigitsData(400))
    log = events(run)
    assert [image.step for image in log.Images("som/receptive_fields")] == steps
    assert [image.step for image in log.Images("som/hit_map")] == [0, steps[-1]]
    drawn = pictures(log, "som/receptive_fields")
    assert all((a != b).any() for a, b in zip(drawn, drawn[1:], strict=False))


@pytest.mark.filterwarnings("error:FieldInspector")
def test_a_sheet_is_drawn_and_looking_changes_nothing(trainer):
    states = []
    for callbacks in ([], [FieldInspector(snapshots=1)]):
        torch.manual_seed(0)
        module = dnf.training.SheetModule(dnf.HebbianSheet((8, 10), 2, 7))
        (run := trainer(callbacks=callbacks)).fit(
            module, dnf.training.SceneData(size=12, count=128)
        )
        states.append(module.state_dict())
    close(*states, 0)
    log, found = events(run), dnf.metrics.orientation_map(module.sheet)
    assert [image.step for image in log.Images("sheet/orientation_map")] == [0, 2, 8]
    assert {"sheet/receptive_fields", "sheet/measured_fields"} <= {*log.Tags()["images"]}
    assert not any(tag.startswith("front") for tag in log.Tags()["images"])
    assert log.Scalars("sheet/selectivity")[-1].value == pytest.approx(found.selectivity.mean())
    assert log.Scalars("hp_metric")[-1].value == pytest.approx(
        (found.selectivity > 0.5).float().mean()
    )


def colored(count=30):
    """Red, green and blue images, and their labels."""
    labels = torch.arange(count) % 3
    return torch.eye(3)[labels, :, None, None].expand(-1, -1, 8, 8).contiguous(), labels


@pytest.mark.parametrize("features", [192, 512])  # the first is also the size of an image
@pytest.mark.parametrize("way", ["own loop", "stored embeddings"])
def test_a_map_of_embeddings_shows_each_units_nearest_image_and_the_labels(
    way, features, trainer, tmp_path
):
    images, labels = colored()
    encoder, som = nn.Sequential(nn.Flatten(), nn.Linear(192, features)), dnf.DSOM((1, 3), features)
    embeddings = encoder(images).detach()
    som.prototypes[0] = embeddings[[2, 0, 1]]
    if way == "own loop":
        model = nn.ModuleDict({"encoder": encoder, "som": som})
        with (
            SummaryWriter(tmp_path) as writer,
            FieldInspector().watch(model, writer, 0, (images, labels)),
        ):
            som(encoder(images))
        log = EventAccumulator(str(tmp_path)).Reload()
    else:
        data = DataLoader([*zip(embeddings, labels, (255 * images).byte(), strict=True)], 2)
        (run := trainer(callbacks=[FieldInspector()])).validate(MapModule(som), data, verbose=False)
        log = events(run)
    assert {*log.Tags()["images"]} == {
        f"som/{tag}" for tag in ("nearest_samples", "label_map", "u_matrix", "hit_map")
    }
    middle_row = pictures(log, "som/nearest_samples")[0][320]
    assert middle_row[[120, 325, 530]].tolist() == [[0, 0, 255], [255, 0, 0], [0, 255, 0]]


def test_pixels_and_parts_of_items_are_not_taken_for_embeddings(tmp_path):
    images = torch.rand(128, 1, 6, 6)
    som, layer = dnf.DSOM((2, 3), 36), dnf.MapConv2d(dnf.DSOM((2, 3), 9), 3, samples=128)
    model = nn.ModuleDict({"som": som, "layer": layer})
    with SummaryWriter(tmp_path) as writer, FieldInspector().watch(model, writer, 0, [images]):
        som(2 * images.flatten(1) - 1), layer(images)
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()["images"]
    assert {"som/receptive_fields", "layer.som/receptive_fields"} <= {*tags}


@pytest.mark.filterwarnings("error:FieldInspector")
@pytest.mark.parametrize("state_is_needed", [False, True])
def test_receptive_fields_reach_through_the_encoder_of_a_model_with_a_state(
    state_is_needed, tmp_path
):
    class Tracker(nn.ModuleList):
        def forward(self, frames, state=None):
            assert state is not None or not self.state_is_needed
            return self[1](self[0](frames.flatten(0, 1)).view_as(frames), state)

    model = Tracker([nn.Conv2d(1, 1, 7, padding=3), dnf.Recurrent(dnf.FieldCell())])
    x, model.state_is_needed = torch.rand(4, 2, 1, 16, 16), False
    plain = watched(model, tmp_path / "plain", lambda: model(x))
    model.state_is_needed = state_is_needed
    with torch.inference_mode():
        state = model[1].cell.initial_state(x[0])
        streamed = watched(model, tmp_path / "streamed", lambda: model(x, state=state))
    first, second = (pictures(log, "1/input_fields")[0] for log in (plain, streamed))
    assert abs(first - second).mean() < 0.1


@pytest.mark.filterwarnings("error:the hooks on")
def test_it_puts_no_hook_on_the_map_of_a_cell(tmp_path):
    model = dnf.Recurrent(dnf.MapCell(dnf.DSOM((4, 5), 6)))
    assert (
        "cell.som/hit_map"
        in watched(model, tmp_path, lambda: model(torch.rand(5, 2, 6))).Tags()["images"]
    )
