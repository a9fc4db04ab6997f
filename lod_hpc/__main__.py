"""`python -m lod_hpc` is the `lod-hpc` command."""

import sys

from lod_hpc.cli.main import main

sys.exit(main())
