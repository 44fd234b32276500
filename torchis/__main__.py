"""``python -m torchis``, which is also how ``torchrun`` starts the commands."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
