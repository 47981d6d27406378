"""The filesystem: POSIX rules, open files, buffers, read-ahead and snapshots, without FUSE."""
