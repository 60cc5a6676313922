"""`python -m teaser_ros` is the `teaser` command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
