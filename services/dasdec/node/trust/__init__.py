"""Whom a site believes: its own authority, the sites that it has enrolled, and how long each certificate lasts."""
