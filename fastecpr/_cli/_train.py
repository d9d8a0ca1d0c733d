"""`fastecpr train`: a prior for one kind of sample."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace

from fastecpr._base._output import printable
from fastecpr.export._training._tuning import train


def run(args: Namespace) -> int:
    names = "minutes", "steps", "colour", "dataset", "device", "seed", "overwrite"
    options = {name: getattr(args, name) for name in names}
    with warnings.catch_warnings():
        # The last line says this too.
        warnings.filterwarnings("ignore", ".*there is no gain")
        made = train(args.images, args.output, progress=sys.stderr.isatty(), **options)
    print(printable(made))
    return 0
