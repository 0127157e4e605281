import sys

from lpvc.cli import main

sys.exit(main())
