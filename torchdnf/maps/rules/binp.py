"""The field with which BINP organizes a map from a random start, on any lattice.

It departs from Alecu et al. (2011), whose torus keeps only the order that a map starts with:

- Back inhibition is 8 and not 3, and ``u`` is slower. So the bump opens round the winner and closes
  again within one sample, and does not stay on the last winner.
- Inhibition is global, so that a sheet of any size has one bump.
- Updates are synchronous.
- Only the three nearest units get an input, since in many dimensions all are about equally far.
- The gate is blurred. Otherwise a map that starts near zero collapses onto one unit.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torchdnf.core.kernels import Gaussian, Uniform
from torchdnf.fields.binp import BINPCell
from torchdnf.maps.gates import ExcitationGate
from torchdnf.maps.rules.dsom import DSOM
from torchdnf.maps.rules.field import FieldMap
from torchdnf.maps.tunings import ContrastTuning


class _KernelNumbers(NamedTuple):
    """Widths are in units of the lattice."""

    excitation: float
    excitation_width: float
    inhibition: float
    hole_width: float  # of the dip in the inhibition, round each unit
    gate: float
    gate_width: float


# For rectangular and hexagonal sheets, and for cubes.
_SHEET = _KernelNumbers(0.3, 1.2, 0.4, 2.2, 1.0, 0.5)
# A bump on a line has fewer units. These numbers come from a search on digits and on an annulus.
_LINE = _KernelNumbers(0.46, 0.65, 0.13, 2.0, 1.2, 0.2)


def blank_map(shape: Sequence[int], options: dict[str, Any]) -> DSOM:
    """A map with no numbers, which checks the lattice that a field is to be built for."""
    layout = {name: options[name] for name in ("lattice", "boundary") if options.get(name)}
    return DSOM(shape, 1, device="meta", **layout)


def binp_map(shape: Sequence[int], in_features: int, **options: Any) -> FieldMap:
    plain = blank_map(shape, options)
    lattice = plain.unit_lattice
    ndim = len(plain.shape)
    kernels = _SHEET if sum(size > 1 for size in plain.shape) > 1 else _LINE
    like = {name: options.get(name) for name in ("device", "dtype")}

    def bell(amplitude: float, sigma: float, normalize: bool = False) -> Gaussian:
        return Gaussian(amplitude, lattice.in_field_cells(sigma), normalize, **like)

    cell = BINPCell(
        bell(kernels.excitation, kernels.excitation_width),
        Uniform(kernels.inhibition, **like) - bell(kernels.inhibition, kernels.hole_width),
        back_inhibition=8.0,
        tau=10.0,
        dt=2.0,
        ndim=ndim,
        boundary=plain.boundary,
    )
    recipe: dict[str, Any] = {
        "cell": cell.requires_grad_(False),
        "tuning": ContrastTuning(4, nearest=4),
        "gate": ExcitationGate(
            bell(kernels.gate, kernels.gate_width, normalize=True)
        ).requires_grad_(False),
        "reset": False,
        "steps": 32,
        "learning_rate": 0.006,
    }
    return FieldMap(shape, in_features, **recipe | options)
