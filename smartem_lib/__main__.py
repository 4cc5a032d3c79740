"""`python -m smartem_lib` is the `smartem` command."""

import sys

from smartem_lib.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
