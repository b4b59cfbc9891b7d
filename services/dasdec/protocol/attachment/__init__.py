"""A user at its PoA. Read `states` and `transitions` first: the other modules decide which transition to make."""
