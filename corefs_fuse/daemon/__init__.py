"""A process that holds a volume open: its commands, control socket, metrics and alerts."""
