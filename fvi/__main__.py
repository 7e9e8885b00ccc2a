"""`python -m fvi` is the `fvi` command."""

import sys

from fvi.cli import main

sys.exit(main())
