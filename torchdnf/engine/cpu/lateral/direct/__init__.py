"""Lateral sums tap by tap.

For any taps, ``stencils`` makes the plan and ``bands`` is the compiled code. For Gaussians, which
take half the multiplications, those are ``bells`` and ``symmetric``.
"""
