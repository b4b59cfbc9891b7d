"""Where sites meet: what their documents must agree on, and what a parent learns of the sites beneath it."""
