import sys

from jaxde.cli import main

sys.exit(main())
