"""Train a denoiser, and the codes, through the solver: the loss is on the reconstructed image."""

import torch
from skimage import data

import fastecpr

SIDE, ALPHA, STEPS = 32, 25, 25
generator = torch.Generator().manual_seed(0)
text = torch.tensor(data.page()).float()[:160, :352]
patches = text.unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE).flatten(0, 1)
taught, withheld = patches[torch.randperm(len(patches), generator=generator)].split([43, 12])

operator = fastecpr.CDP.random((SIDE, SIDE))
module = fastecpr.Solver(operator, preset="realtime", device="cpu").module()
phases = torch.tensor(operator.codes).angle().float().requires_grad_()


def error(images: torch.Tensor, seed: int) -> torch.Tensor:
    """Measure the images with the present codes, solve, and return the mean squared error."""
    codes = torch.exp(1j * phases)
    amplitudes = torch.fft.fft2(codes * images[:, None], norm="ortho").abs() / len(codes) ** 0.5
    noise = torch.randn(amplitudes.shape, generator=generator.manual_seed(seed))
    y = (amplitudes * (amplitudes + ALPHA * noise)).abs().add(1e-6).sqrt()
    return (module(y, ALPHA, codes=codes) - images).square().mean()


before = error(withheld, 0).item()
groups = [{"params": module.parameters(), "lr": 3e-4}, {"params": [phases], "lr": 1e-2}]
optimiser = torch.optim.Adam(groups)
for step in range(1, STEPS + 1):
    optimiser.zero_grad()
    error(taught[torch.randint(len(taught), (6,), generator=generator)], step).backward()
    optimiser.step()
after = error(withheld, 0).item()
print(f"the withheld patches' mean squared error went from {before:.1f} to {after:.1f}")
