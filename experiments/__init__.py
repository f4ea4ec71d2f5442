"""The papers, our studies and the benchmarks. Run ``python -m experiments --help``."""

from pathlib import Path

# Stored configs name classes in experiments.trackers and experiments.normalized.
__path__.append(str(Path(__file__).with_name("released")))
