"""What each rank runs in the test of many starts: one run for each port, each on a new folder."""

import os
import sys

from torchrf.cli import main
from torchrf.io import files

FLAGS = ["sample", "--grid", "6", "--paths", "5", "--method", "cholesky", "--quiet"]

if __name__ == "__main__":
    folder, *ports = sys.argv[1:]
    for number, port in enumerate(ports):
        if number == len(ports) // 4:
            # From here on as on NFS, where a draft has a name that the other ranks see.
            files._open_nameless = lambda _: None
        os.environ["MASTER_PORT"] = port
        if status := main([*FLAGS, "--out", f"{folder}/{number}"]):
            sys.exit(status)
