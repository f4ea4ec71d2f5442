"""Following a target through real video, with a field."""

from torchdnf.video.files import Frames
from torchdnf.video.tracker import Estimate, Tracker
from torchdnf.video.truth import box_scores, read_boxes

__all__ = ["Estimate", "Frames", "Tracker", "box_scores", "read_boxes"]
