"""`python -m qct_torch` is the `qct` command."""

import sys

from qct_torch.cli import main

if __name__ == "__main__":
    sys.exit(main())
