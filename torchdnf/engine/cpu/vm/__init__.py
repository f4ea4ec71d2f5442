"""A virtual machine for the many small fields of an architecture: its ``program`` and ``loop``."""
