"""Training with Lightning: modules, data, and pictures in TensorBoard."""

from torchdnf.moved import keep_old_paths
from torchdnf.training.checkpoints import AtomicCheckpointIO
from torchdnf.training.data.clips import MovingDigitsData, MovingTargetData
from torchdnf.training.data.contours import ContourData
from torchdnf.training.data.keypoints import KeypointData
from torchdnf.training.data.samples import (
    AnglesData,
    AnnulusData,
    ArrayData,
    DigitsData,
    PatchesData,
)
from torchdnf.training.data.scenes import SceneData
from torchdnf.training.data.sequences import SequenceData
from torchdnf.training.data.touch import TouchData
from torchdnf.training.data.video import VideoData
from torchdnf.training.data.vision import VisionData
from torchdnf.training.inspector import FieldInspector
from torchdnf.training.modules.filter import FilterModule
from torchdnf.training.modules.keypoints import KeypointModule
from torchdnf.training.modules.maps import MapModule
from torchdnf.training.modules.sequential import SequentialModule
from torchdnf.training.modules.sheet import SheetModule
from torchdnf.training.modules.tracker import TrackerModule
from torchdnf.training.modules.video import VideoModule

__all__ = [
    "AnglesData",
    "AnnulusData",
    "ArrayData",
    "AtomicCheckpointIO",
    "ContourData",
    "DigitsData",
    "FieldInspector",
    "FilterModule",
    "KeypointData",
    "KeypointModule",
    "MapModule",
    "MovingDigitsData",
    "MovingTargetData",
    "PatchesData",
    "SceneData",
    "SequenceData",
    "SequentialModule",
    "SheetModule",
    "TouchData",
    "TrackerModule",
    "VideoData",
    "VideoModule",
    "VisionData",
]

keep_old_paths()
