"""python -m xosg."""

import sys

from xosg._cli import main

if __name__ == "__main__":
    sys.exit(main())
