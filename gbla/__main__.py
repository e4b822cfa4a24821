"""`python -m gbla`."""

import sys

from gbla.launch import main

if __name__ == "__main__":
    sys.exit(main())
