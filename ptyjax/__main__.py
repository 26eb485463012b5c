"""`python -m ptyjax` is the `ptyjax` command."""

import sys

from .cli.main import main

sys.exit(main())
