"""Generated objects on flawed detectors: their PSNR, and how often the verdict on them is wrong.

python -m benchmarks.quality.detector
"""

import argparse
import itertools
import time
import warnings

import numpy as np

import fastecpr
from benchmarks.images import print_row, print_table
from benchmarks.quality.objects import FLAWS, KINDS, isolated_object, object_psnr, record

_DOMAINS = "nonnegative", "complex"
_SIDE = 40
_DETECTOR = 150, 161
# Photons, flaws, and blur in speckles.
_CONDITIONS = {
    "ideal": (1e7, (), 0),
    "all flaws": (1e7, FLAWS, 0),
    "few photons": (1e5, FLAWS[:1], 0),
    "partial coherence": (1e7, FLAWS[:3], 0.12),
}
# An image under this PSNR is bad.
_BAD = 25


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", choices=("fast", "accurate"), default="fast")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    parser.add_argument("--domains", nargs="+", choices=_DOMAINS, default=_DOMAINS)
    parser.add_argument("--verbose", action="store_true", help="print every case")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print_table(["domain", "data", "median PSNR", "bad", "bad, passed", "good, failed", "seconds"])
    for domain, (name, (photons, flaws, blur)) in itertools.product(
        args.domains, _CONDITIONS.items()
    ):
        operator = fastecpr.OSF([side // 2 for side in _DETECTOR], _DETECTOR, "auto", domain=domain)
        solver = fastecpr.Solver(operator, preset=args.preset)
        rows = []
        for seed, kind in itertools.product(args.seeds, KINDS):
            truth = isolated_object(seed, kind, _SIDE, domain == "complex")
            counts, valid, _ = record(truth, _DETECTOR, photons, flaws, seed, blur)
            began = time.perf_counter()
            result = solver(np.sqrt(counts), valid=valid)
            seconds = time.perf_counter() - began
            rows.append((object_psnr(result.image, truth), result.failed, seconds))
            if args.verbose:
                flags = [
                    flag for flag in ("failed", "stalled", "undetermined") if vars(result)[flag]
                ]
                print(
                    f"  {kind}: {rows[-1][0]:.1f} dB, agreement {result.agreement:.2f},",
                    result.noise_model,
                    *flags,
                )
        psnr, failed, seconds = np.array(rows).T
        bad = psnr < _BAD
        print_row(
            [
                domain,
                name,
                f"{np.median(psnr):.1f}",
                f"{bad.sum()} of {len(bad)}",
                str((bad & (failed == 0)).sum()),
                str((~bad & (failed == 1)).sum()),
                f"{np.median(seconds):.1f}",
            ]
        )


if __name__ == "__main__":
    main()
