"""Self-organizing maps under Lightning."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchdnf.core import checks
from torchdnf.maps import Map, initialization
from torchdnf.maps import warm_up as warming
from torchdnf.training.data.batches import parts
from torchdnf.training.organizing import Organizing


class MapModule(Organizing):
    """Trains a map, and logs its quantization and topographic error.

    A batch is a tensor of samples, which are flattened, or a pair of samples and labels. With
    labels, ``val/accuracy`` names each unit by the training samples that it won in this epoch.
    A negative label marks a sample that has none.

    Args:
        som: the map.
        online: learn from the samples of a batch one by one, and not in one update. Under DDP the
            processes then average their prototypes after each batch.
        initialization: ``"pca"`` or ``"sample"`` sets a new map's prototypes from the first batch.
        warm_up: over this many first samples, a field map or a DSOM learns in a neighborhood that
            shrinks from a quarter of its side. That unfolds a large map; try 10 for each unit.

    Examples:
        >>> module = dnf.training.MapModule(dnf.FieldMap((6, 8), in_features=64))
        >>> trainer = L.Trainer(max_epochs=1, default_root_dir=tmp_path, enable_progress_bar=False,
        ...                     enable_model_summary=False)
        >>> trainer.fit(module, dnf.training.DigitsData())
    """

    # The classes and labeled samples of the batch at hand, and as counted before it was moved.
    _classes = 0
    _labeled = 0
    _counted: tuple[int, int] | None = None
    _TRAINED = "som"
    _OPTIONAL = ("warm_up",)
    _RESULT = "winners"
    _SCORES = ("val/quantization_error", "train/quantization_error")
    warm_up = 0
    _is_warm = False

    def __init__(
        self, som: Map, online: bool = False, initialization: str | None = None, warm_up: int = 0
    ) -> None:
        super().__init__()
        if not isinstance(som, Map):
            raise TypeError(f"som must be a map such as FieldMap, got {som!r}")
        self.som = som
        self.online = online
        self.initialization = _method(initialization)
        self.warm_up = warming.checked(som, warm_up)
        self._votes: Tensor | None = None
        self._unit_labels: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        return self.som(x.flatten(1))

    def on_train_start(self) -> None:
        self._is_warm = False

    def on_train_epoch_start(self) -> None:
        self._votes = None

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        self._counted = _count_labels(_labels(batch))  # while that needs no wait for a device
        return batch

    def training_step(self, batch: Any, batch_idx: int) -> None:
        x, labels = self._unpacked(batch)
        som = self.som
        group = dist.group.WORLD if self.trainer.world_size > 1 else None
        if self.global_step == 0 and self._needs_initializing():
            som.initialize(x, self.initialization or "pca")
            if group is not None:
                initialization.share(som)
        before = som.flat_prototypes.clone()
        # Until it is over, the warm-up reads the count of samples, which on a device is a wait.
        self._is_warm = self._is_warm or not self.warm_up or bool(som.samples_seen >= self.warm_up)
        warm_up = 0 if self._is_warm else self.warm_up
        if not self.online:
            with warming.stage(som, warm_up):
                som.learn(x, process_group=group)
        else:
            warming.learn_sequence(som, x, warm_up, None)
            if group is not None:
                self._average()
        # Only now, since learning has checked the samples.
        distances, units = som.distances_to(before, x.to(before.dtype)).min(1)
        self.log("train/quantization_error", distances.mean(), prog_bar=True)
        if labels is not None and self._labeled:
            self._vote(units, labels)
        self._count_step()

    def on_validation_start(self) -> None:
        # Every process takes part, even one that has seen no label.
        votes = self._votes_so_far()
        strategy = self.trainer.strategy
        self._unit_labels = None
        classes = int(strategy.all_gather(votes.new_tensor(votes.shape[1])).max())
        if classes:
            votes = nn.functional.pad(votes, (0, classes - votes.shape[1]))
            votes = strategy.reduce(votes, reduce_op="sum")
            if votes.any(0).sum() > 1:  # with one class, any map would be perfect
                most, label = votes.max(1)
                self._unit_labels = label.masked_fill(most == 0, -1)

    def on_test_start(self) -> None:
        self.on_validation_start()

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self.som.winner(self._unpacked(batch)[0])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        mine = None if self._votes is None else self._votes.cpu()
        if found := [votes for votes in self._of_all_ranks(mine) if votes is not None]:
            classes = nn.utils.rnn.pad_sequence([votes.T for votes in found])
            checkpoint["votes"] = classes.sum(1).T.contiguous()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        votes = checkpoint.get("votes")
        is_first = self._trainer is None or self.trainer.is_global_zero
        if votes is not None and not is_first:  # the processes add theirs up
            votes = torch.zeros_like(votes)
        self._votes = votes

    def _log_scores(self, stage: str, batch: Any, is_first: bool) -> None:
        if self.trainer.sanity_checking and self._unmeasured():
            return
        x, labels = self._unpacked(batch)
        units, distances = self.som.nearest_units(x, min(2, self.som.alive.numel()))
        scores = {
            "quantization_error": distances,
            "topographic_error": ~self.som.unit_lattice.adjacent(units[:, 0], units[:, -1]),
        }
        means = {f"{stage}/{name}": values.float().mean() for name, values in scores.items()}
        self.log_dict(means, batch_size=len(x), sync_dist=True)
        if labels is not None and self._unit_labels is not None:
            right = (self._unit_labels[units[:, 0]] == labels) & (labels >= 0)
            accuracy = right.sum() / max(1, self._labeled)
            self.log(f"{stage}/accuracy", accuracy, batch_size=self._labeled, sync_dist=True)

    def _unpacked(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        x = parts(batch)[0]
        labels = _labels(batch)
        # A data module's own hook takes the place of ours, and then nothing was counted.
        self._classes, self._labeled = self._counted or _count_labels(labels)
        self._counted = None
        return x.reshape(len(x), -1), None if labels is None else labels.long()

    def _needs_initializing(self) -> bool:
        return self._unmeasured() or bool(self.initialization and self.som.samples_seen == 0)

    def _unmeasured(self) -> bool:
        return self.som.scale is not None and bool(self.som.scale[0] == 0)

    def _votes_so_far(self) -> Tensor:
        """``(units, classes)``."""
        none = torch.zeros(self.som.alive.numel(), 0, dtype=torch.long)
        return (none if self._votes is None else self._votes).to(self.device)

    def _vote(self, winners: Tensor, labels: Tensor) -> None:
        votes = self._votes_so_far()
        votes = nn.functional.pad(votes, (0, max(0, self._classes - votes.shape[1])))
        places = (winners, labels.clamp(min=0))
        weights = (labels >= 0).long()
        self._votes = votes.index_put_(places, weights, accumulate=True)

    def _average(self) -> None:
        """The mean of the processes' maps, taken the short way round for angles."""
        space = self.som.sample_space
        mine = self.som.prototypes
        anchor = mine.clone()
        dist.broadcast(anchor, 0)
        offset = space.canonical(mine - anchor)
        dist.all_reduce(offset)
        mine.copy_(space.canonical(anchor + offset / self.trainer.world_size))


def _method(name: str | None) -> str | None:
    return None if name is None else checks.one_of("initialization", name, initialization.METHODS)


def _labels(batch: Any) -> Tensor | None:
    _, *rest = parts(batch)
    labels = rest[0] if rest else None
    are_whole = isinstance(labels, Tensor) and labels.ndim == 1 and not labels.is_floating_point()
    return labels if are_whole else None


def _count_labels(labels: Tensor | None) -> tuple[int, int]:
    """How many classes there are, and how many samples have one."""
    if labels is None:
        return 0, 0
    highest, labeled = torch.stack([labels.long().max(), (labels >= 0).sum()]).tolist()
    return max(0, highest + 1), labeled
