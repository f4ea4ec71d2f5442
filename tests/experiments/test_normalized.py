import numpy as np
import torch

from experiments.normalized import NormalizedField


def test_the_normalized_field_is_the_forward_pass_of_a_hidden_markov_model():
    cell, state, side = NormalizedField(), None, 9
    offsets = (np.arange(side)[:, None] - np.arange(side) + side // 2) % side - side // 2
    moves = []
    for down, across in [(0.5, 0), (0, 0.5), (-0.5, 0), (0, -0.5), (0, 0)]:
        move = np.kron(*(np.exp(-0.5 * ((offsets - by) / 0.75) ** 2) for by in (down, across)))
        moves.append(move / move.sum(0))
    switch = np.exp(3 * np.eye(5)) / (np.exp(3) + 4)
    transition = np.block([[switch[i, j] * moves[j] for j in range(5)] for i in range(5)])
    belief = np.ones(len(transition))
    for x in 2 * torch.randn(6, 1, 5, side, side):
        belief = transition @ belief * x.flatten().exp().numpy()
        belief /= belief.sum()
        _, state = cell(x, state)
        rate = state.sublayers.detach().flatten().softmax(0)
        np.testing.assert_allclose(rate, belief, rtol=2e-3, atol=1e-6)
