"""python -m fracdg"""

import sys

from fracdg.cli import main

if __name__ == "__main__":
    sys.exit(main())
