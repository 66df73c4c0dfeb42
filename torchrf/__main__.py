"""`python -m torchrf`."""

import sys

from torchrf.cli import main

if __name__ == "__main__":
    sys.exit(main())
