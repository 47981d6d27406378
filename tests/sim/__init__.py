"""A seeded simulator: the shipping engine on in-memory hosts and a mock clock."""
