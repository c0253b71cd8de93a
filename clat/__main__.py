import sys

from clat.cli import main

sys.exit(main())
