"""Finding out how a volume is, and what its owner should do: status, advice and fsck."""
