"""The documented command `python -m gbla.groebner.survey`. See `gbla.catalogue.survey`."""

import sys

from gbla.catalogue.survey import main

if __name__ == "__main__":
    main(sys.argv[1:])
