"""``experiments.trackers``, as stored configs name it."""

from experiments.studies.networks import ConvGRU, ConvLSTM, CoupledField, DigitEncoder, Evidence

__all__ = ["ConvGRU", "ConvLSTM", "CoupledField", "DigitEncoder", "Evidence"]
