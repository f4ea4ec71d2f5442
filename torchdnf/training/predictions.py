"""``predict`` on the user's files: results by file, and a state that goes from batch to batch."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import lightning as L
import torch
from torch import Tensor

from torchdnf.core.internals import tree_leaves, tree_map_only
from torchdnf.filter.layer import FieldFilter
from torchdnf.training.data.batches import FRAMES_AHEAD, BatchOrder

# From a batch to a filter's logits and its further arguments, all with the batch first.
Evidence = Callable[[Any], tuple[Tensor, dict[str, Tensor]]]


class Predicting(L.LightningModule):
    """After ``Trainer.predict`` on one of our data modules, it has the results of each file.

    Attributes:
        predictions_by_file: for each kind of result, such as ``"positions"``, each file's tensor.
    """

    _RESULT: ClassVar[str] = "outputs"  # the name of what ``predict_step`` returns
    _predicted_data: Sequence[Any] = ()  # of the loaders of a prediction that is under way

    def on_predict_start(self) -> None:
        self.predictions_by_file: dict[str, dict[str, Tensor]] = {}
        loaders = tree_leaves(self.trainer.predict_dataloaders)
        self._predicted_data = [getattr(loader, "dataset", None) for loader in loaders]
        self._predicted_batches: dict[tuple[int, str], list[Tensor]] = {}
        self._filter_state: Any = None

    def on_predict_batch_end(
        self, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if isinstance(outputs, Tensor):
            self._keep_prediction(self._RESULT, outputs, dataloader_idx)

    def on_predict_end(self) -> None:
        if not self._predicted_data:  # a subclass has an ``on_predict_start`` of its own
            return
        for (loader, kind), results in self._predicted_batches.items():
            batch_order = self._batch_order(loader)
            assert batch_order is not None
            self.predictions_by_file.setdefault(kind, {}).update(batch_order.by_file(results))
        self._predicted_data = ()
        self._predicted_batches = {}
        self._filter_state = None

    def _keep_prediction(self, kind: str, result: Tensor, loader: int) -> None:
        if self._batch_order(loader) is not None and self.trainer.predict_loop.return_predictions:
            self._predicted_batches.setdefault((loader, kind), []).append(result.detach().cpu())

    def _batch_order(self, loader: int) -> BatchOrder | None:
        """``None`` outside ``Trainer.predict``, and for a loader of the user's."""
        if not self._predicted_data or not self.trainer.predicting:
            return None
        return getattr(self._predicted_data[loader], "batch_order", None)

    def _is_part_of_a_sequence(self, index: int, loader: int) -> bool:
        batch_order = self._batch_order(loader)
        return batch_order is not None and any(batch_order.continues[index : index + 2])

    def _filtered_in_sequence(
        self, filter: FieldFilter, evidence: Evidence, batch: Any, index: int, loader: int
    ) -> Tensor:
        """The log belief, given the earlier batches, and if two-way the start of the next."""
        batch_order = self._batch_order(loader)
        assert batch_order is not None
        state = self._filter_state if batch_order.continues[index] else None
        logits, options = evidence(batch)
        log_p, self._filter_state = run_filter(filter, logits, state, options)
        if not (filter.bidirectional and any(batch_order.continues[index + 1 : index + 2])):
            return log_p
        following = self._predicted_data[loader][0, torch.tensor([index + 1])]
        following = tree_map_only(Tensor, lambda t: t[:, :FRAMES_AHEAD], following)
        following = self.trainer.precision_plugin.convert_input(following)
        more_logits, more = evidence(self.trainer.strategy.batch_to_device(following))
        options = {name: torch.cat([value, more[name]], 1) for name, value in options.items()}
        longer, _ = run_filter(filter, torch.cat([logits, more_logits], 1), state, options)
        return longer[:, : logits.shape[1]]


def run_filter(
    filter: FieldFilter, logits: Tensor, state: Any, options: dict[str, Tensor]
) -> tuple[Tensor, Any]:
    """On sequences with the batch first, whatever the filter's own order is."""
    if filter.batch_first:
        return filter(logits, state, **options)
    options = {name: value.transpose(0, 1) for name, value in options.items()}
    log_p, state = filter(logits.transpose(0, 1), state, **options)
    return log_p.transpose(0, 1), state
