"""Which child leads to each id, and the claims and handovers that follow those ways."""
