"""`python -m corefs_fuse`."""

from corefs_fuse.cli.main import main

main()
