"""What the shipped configs need to run with no download."""

from pathlib import Path

CONFIGS = sorted((Path(__file__).parents[2] / "configs").glob("*.yaml"))
OFFLINE = [c for c in CONFIGS if "VisionData" not in c.read_text() and "ddp" not in c.name]
