"""The kernel's side of a mount: the FUSE adapter, and what keeps the kernel's caches true."""
