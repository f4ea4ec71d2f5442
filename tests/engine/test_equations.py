"""Generated loops against `backend="conv"`: randomly built equations."""

import copy

import pytest
import torch

from tests.support.equations import (
    FUNCTIONS,
    ON_A_SHEET,
    Applied,
    random_cell,
)
from tests.support.reference import F64
from tests.support.rollouts import agree, from_state, gradients, inputs_for


@pytest.mark.parametrize("name", ON_A_SHEET)
def test_a_sheet_is_summed_one_axis_after_the_other(name):
    cell = Applied(ON_A_SHEET[name], **F64)
    agree(cell, from_state(steps=2), *inputs_for(cell, (4, 5)))


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_a_random_equation_gives_the_references_outputs_and_gradients(seed):
    cell, shape, options = random_cell(seed)
    agree(cell, from_state(**options), *inputs_for(cell, shape))


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"hardsigmoid"}))  # torch has none
@pytest.mark.slow
def test_a_function_has_torchs_second_derivative_at_its_kinks_and_ties(name):
    curvatures = []
    for backend in ("auto", "conv"):
        x = torch.tensor([[[[0, 0.5, 1, -1], [3, -3, 0.2, -0.1]]]], **F64).requires_grad_()
        y = Applied(FUNCTIONS[name], backend=backend, **F64)(x)[0]
        slope = torch.autograd.grad((y * y + x**3).sum(), x, create_graph=True)[0]
        curvatures.append(torch.autograd.grad(slope.sum(), x)[0])
    torch.testing.assert_close(*curvatures)


@pytest.mark.parametrize("seed", range(40, 44))
@pytest.mark.slow
def test_a_random_equation_has_the_references_second_derivatives(seed):
    cell, shape, options = random_cell(seed)

    def slope(cell, xs, *state):
        outputs, _ = from_state(**options)(cell, xs, *state)
        return torch.autograd.grad(outputs.square().sum(), xs, create_graph=True)[0], ()

    reference, inputs = copy.deepcopy(cell), [x.requires_grad_() for x in inputs_for(cell, shape)]
    reference.backend = "conv"
    torch.testing.assert_close(
        gradients(cell, slope, *inputs), gradients(reference, slope, *inputs), atol=1e-8, rtol=1e-10
    )
