"""Following a target through real video, with a field."""

from torchdnf.video.tracker import Estimate, Tracker

__all__ = ["Estimate", "Tracker"]
