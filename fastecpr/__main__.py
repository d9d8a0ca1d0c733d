"""`python -m fastecpr`."""

import sys

from fastecpr._cli import main

if __name__ == "__main__":
    sys.exit(main())
