"""`python -m poslump`."""

import sys

from poslump.cli import main

if __name__ == "__main__":
    sys.exit(main())
