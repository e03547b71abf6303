"""Run the command line for `python -m chebsolve`."""

import sys

from ._cli import main

sys.exit(main())
