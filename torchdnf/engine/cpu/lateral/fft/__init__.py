"""Lateral sums by Fourier transforms. ``spectra`` makes the plan, and ``fourier`` runs it."""
