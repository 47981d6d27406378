"""The two SSH transports, which both give out byte streams to programs on a host."""
