"""Calls from a parent to a child, carried on a connection that the child opened."""
