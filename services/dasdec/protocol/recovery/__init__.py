"""Putting state right: restoring from the store, reconciling a link, and taking a new configuration."""
