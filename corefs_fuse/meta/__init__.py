"""The namespace in SQLite, and the steps by which the log repeats its changes. All SQL is here."""
