"""Lateral sums tap by tap. ``stencils`` makes the plan, and ``bands`` is the compiled code."""
