"""Opening and closing a volume: its directory, key and settings, `init` and `attach`."""
