"""`python -m torchcdm`, which is also how torchrun starts it."""

import sys

from torchcdm.cli import main

if __name__ == "__main__":
    sys.exit(main())
