"""Where classes lived in earlier releases. Pickles and configs store those paths."""

import importlib
import sys
from types import ModuleType

# Each row has a module that is gone, the one that took its place, and the names that went there.
MOVED = [
    ("architecture.element", "fields.element", "Element"),
    ("fields.normalized", "filter.cell", "NormalizedFieldCell"),
    ("fields.recurrent", "layers.recurrent", "Recurrent"),
    ("fields.recurrent", "layers.settle", "Settle"),
    ("layers.filter", "filter.layer", "FieldFilter"),
    ("layers.groups", "groups", "parameter_groups"),
    ("layers.tuning_curves", "filter.tuning_curves", "TuningCurves"),
    ("maps.cell", "maps.layers.cell", "MapCell"),
    ("maps.convolution", "maps.layers.convolution", "MapConv2d"),
    ("maps.dsom", "maps.rules.dsom", "DSOM"),
    ("maps.field", "maps.rules.field", "FieldMap"),
    ("maps.kohonen", "maps.rules.kohonen", "KohonenMap"),
    ("maps.quantizer", "maps.layers.quantizer", "MapQuantizer"),
    ("training.clips", "training.data.clips", "MovingDigitsData MovingTargetData"),
    ("training.contours", "training.data.contours", "ContourData"),
    ("training.filter", "training.modules.filter", "FilterModule"),
    ("training.footage", "training.data.video", "VideoData"),
    ("training.keypoint_data", "training.data.keypoints", "KeypointData _Recording"),
    ("training.keypoints", "training.modules.keypoints", "KeypointModule"),
    ("training.maps", "training.modules.maps", "MapModule"),
    ("training.samples", "training.data.samples", "AnglesData AnnulusData ArrayData"),
    ("training.samples", "training.data.samples", "DigitsData PatchesData"),
    ("training.sequences", "training.data.sequences", "SequenceData"),
    ("training.sequential", "training.modules.sequential", "SequentialModule"),
    ("training.touch", "training.data.touch", "TouchData"),
    ("training.tracker", "training.modules.tracker", "TrackerModule"),
    ("training.video", "training.modules.video", "VideoModule"),
    ("training.video_data", "training.data.video", "VideoData"),
    ("training.vision", "training.data.vision", "VisionData"),
]


class _OldModule(ModuleType):
    """It imports a class only when a file asks for it, since some need Lightning."""

    def __getattr__(self, name: str) -> type:
        for old, new, names in MOVED:
            if self.__name__ == f"torchdnf.{old}" and name in names.split():
                return getattr(importlib.import_module(f"torchdnf.{new}"), name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def keep_old_paths() -> None:
    for old, _, _ in MOVED:
        path = f"torchdnf.{old}"
        module = sys.modules.setdefault(path, _OldModule(path, __doc__))
        package, _, name = path.rpartition(".")
        if package in sys.modules:
            setattr(sys.modules[package], name, module)
