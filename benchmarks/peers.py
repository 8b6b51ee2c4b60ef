"""Every comparison with a peer, in one run: ``python benchmarks/peers.py``."""

import commands
import files
import library
import rasters
from timing import print_table

if __name__ == "__main__":
    print_table(library.rows())
    print()
    print_table(commands.rows())
    print()
    print_table(files.rows())
    print()
    print_table(rasters.rows())
