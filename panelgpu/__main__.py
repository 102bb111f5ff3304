"""``python -m panelgpu``."""

import sys

from panelgpu._cli.main import main

# Dask's worker processes import this module again.
if __name__ == "__main__":
    sys.exit(main())
