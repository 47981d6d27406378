"""A volume at work: files, buffers, read-ahead, commit and recovery. It knows nothing of FUSE."""
