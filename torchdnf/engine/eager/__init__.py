"""Runners that take each step in torch. They can run anything, and are the reference."""
