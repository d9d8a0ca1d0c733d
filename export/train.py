"""Train a denoiser: `python -m fastecpr.export.train PHOTOGRAPHS -o gray.pt`.

The same command resumes from its checkpoint, and every step is seeded by its number, so an
interrupted run ends where an unbroken one would. With --holograms it ends only near there, since
the solves that it replays are not kept.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fastecpr.denoisers import _models
from fastecpr.denoisers._network import COMPLEX_CHANNELS, Network, PolarNet, UNet
from fastecpr.export._fields import Fields
from fastecpr.export._inheritance import grow, start_from_gray, start_polar
from fastecpr.export._muon import Muon
from fastecpr.export._patches import SCALES, Patches
from fastecpr.export._replays import Replays
from fastecpr.export._stalls import Stalls, in_proportion

_CHECKPOINT_VERSION = 1
_PIXELS_PER_STEP = 3 * 128 * 128
_WARM_UP_STEPS = 50
# Options that a checkpoint's recipe lists only where they differ from these.
_DEFAULTS = {
    "patch": None,
    "scales": list(SCALES),
    "noise": [1, 3, 55, 120],
    "holograms": False,
    "stalls": False,
}


def _patch_size(progress: float) -> int:
    """Small patches are more varied; large ones teach what lies far from a border."""
    return 64 if progress < 0.7 else 96 if progress < 0.92 else 128


def _noise_levels(rng: np.random.Generator, count: int, knots: Sequence[float]) -> Tensor:
    """One SD from each of `count` strata, most of them between the two middle knots."""
    quantiles = (np.arange(count) + rng.random(count)) / count
    logs = np.interp(quantiles, (0, 0.06, 0.9, 1), np.log(knots))
    return torch.from_numpy(np.exp(logs)).float()


def _losses(
    network: Network, args: argparse.Namespace
) -> Callable[[np.random.Generator, float], Tensor]:
    """A step's mean log error, as PSNR is, with a floor so that empty patches do not take over."""
    if args.holograms:
        replays = Replays(network, args.photographs, args.scenes, args.seed)

        def on_holograms(rng: np.random.Generator, progress: float) -> Tensor:
            noisy, sigma, clean = replays.batch(rng, _PIXELS_PER_STEP)
            errors: Tensor = (network(noisy, sigma) - clean).square().mean((1, 2, 3))
            return (errors + 0.02 * sigma.square()).log().mean()

        return on_holograms
    patches: Stalls | Fields | Patches
    if args.stalls:
        if args.channels != 1:
            raise SystemExit("--stalls is for gray images; leave out --channels")
        patches = Stalls(args.photographs, args.scenes, args.seed)
    elif args.channels == COMPLEX_CHANNELS:
        patches = Fields(args.photographs, args.scenes, args.seed, args.scales)
    else:
        patches = Patches(args.photographs, args.channels, args.scenes, args.seed, args.scales)

    def on_white_noise(rng: np.random.Generator, progress: float) -> Tensor:
        size = args.patch or _patch_size(progress)
        drawn = patches.batch(rng, _PIXELS_PER_STEP // size**2, size)
        clean, errors = drawn if isinstance(drawn, tuple) else (drawn, None)
        sigma = _noise_levels(rng, len(clean), args.noise)
        noise = torch.from_numpy(rng.standard_normal(clean.shape, dtype=np.float32))
        noisy = clean + sigma.view(-1, 1, 1, 1) * noise
        if errors is not None:
            noisy += in_proportion(errors, sigma, rng)
        denoised: Tensor = network(noisy, sigma)
        return ((denoised - clean).square().mean((1, 2, 3)) + 0.15 * sigma**1.4).log().mean()

    return on_white_noise


def _read(path: Path) -> UNet:
    network = _models.network_from_onnx(_models.read_onnx(path))
    if not isinstance(network, UNet):
        raise SystemExit(f"{path} is not a plain U-Net; name a network without a pilot")
    return network


def _first_network(args: argparse.Namespace) -> Network:
    torch.manual_seed(args.seed)
    sizes = tuple(args.widths), tuple(args.depths)
    if args.pilot:
        if args.channels != COMPLEX_CHANNELS or not args.gray:
            raise SystemExit("--pilot needs --channels 2 and --gray")
        polar = PolarNet(_read(args.pilot), *sizes)
        start_polar(polar, _read(args.gray))
        return polar
    network = UNet(args.channels, *sizes)
    network.ignore_brightness(network.head.weight.data)
    if args.gray and not args.output.exists():
        start_from_gray(network, _read(args.gray))
    if args.grow and not args.output.exists():
        grow(network, _read(args.grow))
    return network


def _train(args: argparse.Namespace) -> None:
    network = _first_network(args)
    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    learners = [m for m in network.modules() if isinstance(m, UNet) and m.head.weight.requires_grad]
    named = {name: p for name, p in network.named_parameters() if p.requires_grad}
    hidden = [name for name, p in named.items() if p.ndim == 4 and "tail" not in name]
    muon = Muon([named[name] for name in hidden], weight_decay=0.015)
    adam = torch.optim.Adam([p for n, p in named.items() if n not in hidden], betas=(0.9, 0.99))
    recipe = {
        name: getattr(args, name)
        for name in ("channels", "widths", "depths", "steps", "rate", "scenes", "seed")
    }
    recipe |= {
        name: given for name, usual in _DEFAULTS.items() if (given := vars(args)[name]) != usual
    }

    if isinstance(network, PolarNet):
        recipe["pilot"] = _models.architecture_of(network.pilot)

    done = 0
    if args.output.exists():
        saved = torch.load(args.output, weights_only=True)
        if saved.get("version") != _CHECKPOINT_VERSION or saved["recipe"] != recipe:
            raise SystemExit(f"{args.output} is from another recipe; choose another --output")
        network.load_state_dict(saved["network"])
        adam.load_state_dict(saved["adam"])
        muon.momenta = saved["muon"]
        done = saved["step"]

    loss_of = _losses(network, args)
    losses = []
    started = time.perf_counter()
    for step in range(done, min(args.steps, args.stop_after or args.steps)):
        progress = step / args.steps
        loss = loss_of(np.random.default_rng((args.seed, step)), progress)
        network.zero_grad()
        loss.backward()
        for learner in learners:
            assert learner.head.weight.grad is not None
            learner.ignore_brightness(learner.head.weight.grad)
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
        rate = args.rate * min((step + 1) / _WARM_UP_STEPS, 1, (1 - progress) / 0.8)
        muon.step(rate)
        adam.param_groups[0]["lr"] = rate / 12
        adam.step()
        for learner in learners:
            learner.ignore_brightness(learner.head.weight.data)
        losses.append(loss.item())

        if (step + 1) % args.save_every == 0 or step + 1 in (args.steps, args.stop_after):
            state = {"network": network.state_dict(), "adam": adam.state_dict()}
            header = {"version": _CHECKPOINT_VERSION, "recipe": recipe, "step": step + 1}
            partial = args.output.with_suffix(".partial")
            torch.save(header | state | {"muon": muon.momenta}, partial)
            partial.replace(args.output)
            elapsed = time.perf_counter() - started
            print(f"step {step + 1}  loss {np.mean(losses):.4f}  {elapsed:.0f} s", flush=True)
            losses.clear()


def _parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of JPEG or PNG files")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the checkpoint")
    parser.add_argument("--channels", type=int, choices=(1, 2, 3), default=1, help="2: complex")
    parser.add_argument("--gray", type=Path, metavar="FILE.onnx", help="start from this one")
    parser.add_argument("--pilot", type=Path, metavar="FILE.onnx", help="gives the local phase")
    parser.add_argument("--grow", type=Path, metavar="FILE.onnx", help="start from a smaller net")
    parser.add_argument("--holograms", action="store_true", help="train within their iteration")
    parser.add_argument("--stalls", action="store_true", help="add the errors of OSF's search")
    parser.add_argument("--widths", type=int, nargs=3, default=[32, 64, 96])
    parser.add_argument("--depths", type=int, nargs=5, default=[1, 1, 2, 1, 2])
    parser.add_argument("--steps", type=int, default=15000)
    parser.add_argument("--rate", type=float, default=0.01, help="the peak learning rate")
    parser.add_argument("--scenes", type=int, default=1500, help="how many images to generate")
    parser.add_argument("--patch", type=int, metavar="SIDE", help="default: 64, growing to 128")
    parser.add_argument("--scales", type=float, nargs="+", help="at which photographs are used")
    parser.add_argument("--noise", type=float, nargs=4, metavar="SD", help="least, low, high, most")
    parser.set_defaults(**_DEFAULTS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--save-every", type=int, default=250, metavar="STEPS")
    parser.add_argument("--stop-after", type=int, metavar="STEP", help="pause, to resume later")
    return parser.parse_args(argv)


def _main() -> None:
    args = _parse()
    torch.set_num_threads(args.threads)
    # Momenta of units that fall idle decay into denormals, which slow every step threefold.
    torch.set_flush_denormal(True)
    _train(args)


if __name__ == "__main__":
    _main()
