"""`python -m gpuint`."""

import sys

from gpuint.cli import main

if __name__ == "__main__":
    sys.exit(main())
