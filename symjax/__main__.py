"""`python -m symjax`."""

import sys

from symjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
