"""Models that were saved by cosivina, the MATLAB and Python toolbox for dynamic field theory."""

from torchdnf.cosivina.loader import load

__all__ = ["load"]
