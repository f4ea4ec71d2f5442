"""A robot follows its place and heading from its own moves and from its distances to landmarks.

Halfway it is carried off, and is not told. The filter's small chance of a jump finds it again.
"""

import sys

import matplotlib.pyplot as plt
import torch
from matplotlib.animation import FuncAnimation

import torchdnf as dnf

torch.manual_seed(0)
SHAPE, BOUNDARY, FRAMES = (28, 28, 24), ("zeros", "zeros", "circular"), 60
LANDMARKS, SPEED, TURN = torch.tensor([[3.0, 4.0], [6.0, 24.0], [24.0, 12.0]]), 0.8, 0.6


def forward(heading):
    """In cells. A heading is one of 24 cells round a circle."""
    angle = heading * 2 * torch.pi / SHAPE[2]
    return SPEED * torch.stack([angle.cos(), angle.sin()])


pose, places = torch.tensor([9.0, 4.0, 0.0]), []
for frame in range(FRAMES):
    pose = torch.tensor([19.0, 23.0, 12.0]) if frame == FRAMES // 2 else pose
    pose = pose + torch.cat([forward(pose[2]), torch.tensor([TURN])]) + 0.05 * torch.randn(3)
    places.append(pose[:2])
places = torch.stack(places)

# In each frame it measures its distance to one landmark, which says nothing of its heading.
seen = LANDMARKS[torch.arange(FRAMES) // 2 % 3]
measured = (places - seen).norm(dim=1) + 0.7 * torch.randn(FRAMES)
cells = torch.cartesian_prod(torch.arange(28.0), torch.arange(28.0))
surprise = (torch.cdist(seen, cells) - measured[:, None]) / 0.8
logits = (-4 * (surprise**2 / 6).log1p()).view(FRAMES, 1, 1, 28, 28, 1).expand(-1, 1, 1, *SHAPE)

# Where forward is depends on the heading, so the velocity differs along the field's third axis.
velocity = torch.cat([forward(torch.arange(24)), torch.full((1, 24), TURN)])
velocity = velocity.view(3, 1, 1, 24).expand(FRAMES, 1, 1, -1, -1, -1, -1)
layer = dnf.FieldFilter(3, sigma=0.1, sublayers=1, boundary=BOUNDARY).requires_grad_(False)
belief = layer(logits, velocity=velocity)[0][:, 0, 0].exp().sum(3)
errors = (dnf.decode(belief, ndim=2, boundary="zeros", radius=2) - places).norm(dim=1)
print(f"Error before the kidnap: {errors[20:30].mean():.1f} cells; later: {errors[50:].mean():.1f}")

figure, ax = plt.subplots(figsize=(4, 4.2), layout="constrained")


def draw(frame):
    ax.clear()
    ax.imshow(belief[frame].sqrt(), "magma", vmin=0)
    ax.plot(*LANDMARKS.T.flip(0), "w^")
    ax.add_patch(plt.Circle(places[frame].flip(0).tolist(), 1.6, color="cyan", fill=False))
    title = "The belief, and the robot" + " after its kidnap" * (frame >= FRAMES // 2)
    ax.set(title=title, xticks=[], yticks=[], xlim=(-0.5, 27.5), ylim=(27.5, -0.5))


shown = range(0, FRAMES, 20 if "--quick" in sys.argv else 1)
FuncAnimation(figure, draw, shown).save("kidnapped_robot.gif", "pillow", fps=4, dpi=70)
