"""The learning rules, each a subclass of ``Map``."""
