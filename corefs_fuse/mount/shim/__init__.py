"""All that reaches past pyfuse3. Import this package first: its hooks must precede pyfuse3."""

from corefs_fuse.mount.shim import hooks as hooks
