"""Three methods for the lateral sums: ``bands``, ``products`` and ``fourier``.

``methods`` chooses among them, and ``sums`` is what a step calls.
"""
