"""A small cell of each kind, and the check of its gradients."""

import torch

import torchdnf as dnf
from tests.support.reference import F64, seeded


def gradcheck(layer, *inputs, **options):
    names, values = zip(*layer.named_parameters(), strict=True)

    def run(*tensors):
        parameters = dict(zip(names, tensors[len(inputs) :], strict=True))
        arguments = (tensors[: len(inputs)], {"generator": seeded(1)})
        return torch.func.functional_call(layer, parameters, *arguments)[0]

    leaves = [t.detach().clone().requires_grad_() for t in (*inputs, *values)]
    return torch.autograd.gradcheck(run, leaves, fast_mode=True, **options)


def build(kind, ndim, **options):
    near = dnf.Gaussian(0.3, (1.1, 0.8, 1.4)[:ndim], **F64)
    kernel = near - dnf.Gaussian(0.1, 3.0, **F64) + dnf.Uniform(-0.01, **F64)
    options = {"ndim": ndim, "dt": 0.3, "resting": 0.1, "tau": 1.3} | options
    if kind is dnf.BINPCell:
        return kind(near, dnf.Gaussian(0.05, 3.0, **F64), **options)
    free = torch.randn((2, 3, 2)[:ndim], generator=seeded(3), **F64)
    return kind(kernel + dnf.Learned(0.1 * free), **options)


KINDS = [dnf.FieldCell, dnf.LocalInhibitionCell, dnf.AdaptiveFieldCell, dnf.BINPCell]
