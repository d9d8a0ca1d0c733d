"""Train a shipped network anew: `python -m fastecpr.export.train PHOTOGRAPHS -o gray.pt`.

To adapt one to your own samples, `fastecpr train` is simpler.

The same command resumes from its checkpoint, and every step is seeded by its number, so an
interrupted run ends where an unbroken one would. With --holograms it ends only near there, since
the solves that it replays are not kept.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import nn

from fastecpr.denoisers import _models
from fastecpr.denoisers._network import COMPLEX_CHANNELS, Network, PolarNet, UNet
from fastecpr.export._training import _losses
from fastecpr.export._training._cuts import Cuts
from fastecpr.export._training._fields import Fields
from fastecpr.export._training._inheritance import grow, start_from_gray, start_polar
from fastecpr.export._training._muon import Optimiser
from fastecpr.export._training._patches import SCALES, Patches
from fastecpr.export._training._replays import Replays
from fastecpr.export._training._stalls import Stalls
from fastecpr.export._training._winograd import PATCH_STEP, compiled
from fastecpr.kernels._cpu._jit import LANES

# Version 2 keeps Muon's momenta stacked by shape. Version 1 can be exported, but not resumed.
_CHECKPOINT_VERSION = 2
_WARM_UP_STEPS = 50
_RECIPE = (
    *("channels", "widths", "depths", "steps", "rate", "scenes", "seed"),
    *("patch", "scales", "noise", "holograms", "stalls"),
)


def _loss(network: nn.Module, args: argparse.Namespace) -> _losses.Loss:
    source = args.photographs, args.scenes, args.seed
    if args.holograms:
        return _losses.on_holograms(Replays(network, *source), args.seed)
    patches: Stalls | Cuts | Fields | Patches
    if args.stalls:
        if args.channels != 1 or not args.grow:
            raise SystemExit("--stalls is for gray images, and needs the network to --grow from")
        patches = Stalls(args.grow, *source)
    elif args.crystals:
        if args.channels != COMPLEX_CHANNELS:
            raise SystemExit("--crystals needs --channels 2")
        patches = Cuts(*source)
    elif args.channels == COMPLEX_CHANNELS:
        patches = Fields(*source, args.scales)
    else:
        patches = Patches(args.photographs, args.channels, args.scenes, args.seed, args.scales)
    batches = _losses.NoisyPatches(patches, args.noise, args.patch, args.steps, args.seed)
    if args.teacher:
        teacher = _models.network_from_onnx(_models.read_onnx(args.teacher))
        return _losses.against_teacher(batches, compiled(teacher))
    return _losses.against_truth(batches)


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
    twin = compiled(network)
    optimiser = Optimiser(network, weight_decay=0.015)
    recipe = {name: getattr(args, name) for name in _RECIPE}
    if args.crystals:
        recipe["crystals"] = True
    if isinstance(network, PolarNet):
        recipe["pilot"] = _models.architecture_of(network.pilot)

    done = 0
    if args.output.exists():
        saved = torch.load(args.output, weights_only=True)
        if saved.get("version") != _CHECKPOINT_VERSION or saved["recipe"] != recipe:
            raise SystemExit(f"{args.output} is from another recipe; choose another --output")
        optimiser.restore(saved)
        done = saved["step"]

    if done == args.steps:
        return
    loss_of = _loss(twin, args)
    losses = []
    started = time.perf_counter()
    for step in range(done, min(args.steps, args.stop_after or args.steps)):
        progress = step / args.steps
        loss = loss_of(twin, step)
        network.zero_grad()
        loss.backward()
        optimiser.step(args.rate * min((step + 1) / _WARM_UP_STEPS, 1, (1 - progress) / 0.8))
        losses.append(loss.item())

        if (step + 1) % args.save_every == 0 or step + 1 in (args.steps, args.stop_after):
            header = {"version": _CHECKPOINT_VERSION, "recipe": recipe, "step": step + 1}
            partial = args.output.with_suffix(".partial")
            torch.save(header | optimiser.state(), partial)
            partial.replace(args.output)
            elapsed = time.perf_counter() - started
            print(f"step {step + 1}  loss {np.mean(losses):.4f}  {elapsed:.0f} s", flush=True)
            losses.clear()


def _parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder of images")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the checkpoint")
    parser.add_argument("--channels", type=int, choices=(1, 2, 3), default=1, help="2: complex")
    parser.add_argument("--gray", type=Path, metavar="FILE.onnx", help="start from this one")
    parser.add_argument("--pilot", type=Path, metavar="FILE.onnx", help="gives the local phase")
    parser.add_argument("--grow", type=Path, metavar="FILE.onnx", help="start from a smaller net")
    parser.add_argument("--teacher", type=Path, metavar="FILE.onnx", help="learn its answers")
    parser.add_argument("--holograms", action="store_true", help="train within their iteration")
    parser.add_argument("--stalls", action="store_true", help="add the errors of OSF's search")
    parser.add_argument("--crystals", action="store_true", help="train on cuts through crystals")
    parser.add_argument("--widths", type=int, nargs=3, default=[32, 64, 96])
    parser.add_argument("--depths", type=int, nargs=5, default=[1, 1, 2, 1, 2])
    parser.add_argument("--steps", type=int, default=15000)
    parser.add_argument("--rate", type=float, default=0.01, help="the peak learning rate")
    parser.add_argument("--scenes", type=int, default=1500, help="how many images to generate")
    parser.add_argument("--patch", type=int, metavar="SIDE", help="default: 64, growing to 128")
    parser.add_argument("--scales", type=float, nargs="+", help="at which photographs are used")
    parser.add_argument("--noise", type=float, nargs=4, metavar="SD", help="least, low, high, most")
    parser.set_defaults(scales=list(SCALES), noise=[1, 3, 55, 120])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=1, help="most of a step uses one")
    parser.add_argument("--save-every", type=int, default=250, metavar="STEPS")
    parser.add_argument("--stop-after", type=int, metavar="STEP", help="pause, to resume later")
    args = parser.parse_args(argv)
    if any(width % LANES for width in args.widths) or (args.patch or 0) % PATCH_STEP:
        parser.error(f"--widths must be multiples of {LANES}, and --patch of {PATCH_STEP}")
    return args


def _main() -> None:
    args = _parse()
    torch.set_num_threads(args.threads)
    # Momenta of units that fall idle decay into denormals, which slow every step threefold.
    torch.set_flush_denormal(True)
    _train(args)


if __name__ == "__main__":
    _main()
