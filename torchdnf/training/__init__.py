"""Training with Lightning: modules, data, and pictures in TensorBoard."""

from torchdnf.training.checkpoints import AtomicCheckpointIO
from torchdnf.training.clips import MovingDigitsData, MovingTargetData
from torchdnf.training.contours import ContourData
from torchdnf.training.filter import FilterModule
from torchdnf.training.inspector import FieldInspector
from torchdnf.training.keypoint_data import KeypointData
from torchdnf.training.keypoints import KeypointModule
from torchdnf.training.maps import MapModule
from torchdnf.training.samples import AnglesData, AnnulusData, ArrayData, DigitsData, PatchesData
from torchdnf.training.scenes import SceneData
from torchdnf.training.sequences import SequenceData
from torchdnf.training.sequential import SequentialModule
from torchdnf.training.sheet import SheetModule
from torchdnf.training.touch import TouchData
from torchdnf.training.tracker import TrackerModule
from torchdnf.training.video import VideoModule
from torchdnf.training.video_data import VideoData
from torchdnf.training.vision import VisionData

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
