"""Our speed beside other ways to do the same work. Run ``python -m experiments.benchmarks``."""
