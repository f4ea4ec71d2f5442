"""``FieldBlock`` in a pretrained ResNet-18, beside a bare ``Settle`` in the same places."""

import copy
from collections.abc import Callable

import torch
import torch.nn.functional as F
from sklearn.datasets import load_sample_images
from torch import Tensor, nn

import torchdnf as dnf
from experiments.report import Report
from experiments.tables import percent

STAGES = {"layer1": 64, "layer2": 128, "layer3": 256}


def crops(count: int) -> Tensor:
    """From scikit-learn's two photographs, normalised as for ImageNet."""
    photos = [torch.tensor(image).permute(2, 0, 1) / 255 for image in load_sample_images().images]
    corners = torch.randint(200, (count, 2)).tolist()
    x = torch.stack(
        [photos[k % 2][:, y : y + 224, x : x + 224] for k, (y, x) in enumerate(corners)]
    )
    mean, spread = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return (x - mean) / spread


def with_fields(network: nn.Module, layer: Callable[[nn.Module], nn.Module]) -> nn.Module:
    network = copy.deepcopy(network).requires_grad_(False)
    for stage, channels in STAGES.items():
        getattr(network, stage).append(layer(dnf.FieldCell(channels=channels)))
    return network


def run(report: Report) -> None:
    import timm

    original = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    seeds = range(report.size(3, 1))
    table = report.table("resnet", f"After three stages of a ResNet-18, {len(seeds)} seeds")
    for name, layer in (("`FieldBlock`", dnf.FieldBlock), ("`Settle`", dnf.Settle)):
        results = []
        for seed in seeds:
            torch.manual_seed(seed)
            network, x = with_fields(original, layer), crops(16)
            with torch.no_grad():
                expected, logits = original(x), network(x)
            trained = [parameter for parameter in network.parameters() if parameter.requires_grad]
            before = [parameter.detach().clone() for parameter in trained]
            optimizer = torch.optim.Adam(dnf.parameter_groups(network))
            for batch in x.chunk(2):
                optimizer.zero_grad()
                F.cross_entropy(network(batch), torch.randint(1000, (len(batch),))).backward()
                optimizer.step()
            moved = [not torch.equal(*pair) for pair in zip(before, trained, strict=True)]
            kept = (logits.argmax(1) == expected.argmax(1)).float().mean()
            results.append([(logits - expected).abs().max(), kept, sum(moved) / len(moved)])
        change, kept, moved = torch.tensor(results).T
        table.put(name, "Largest change of a logit", change.max(), ".3g")
        table.put(name, "Answers kept", kept.mean(), percent)
        table.put(name, "Parameter tensors that two steps move", moved.mean(), percent)
