"""The papers' experiments and the benchmarks. Run ``python -m experiments --help``."""
