"""The replication protocol: records, the lease, elections, commits, checkpoints, catching up."""
