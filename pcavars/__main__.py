import sys

from pcavars.cli import main

sys.exit(main())
