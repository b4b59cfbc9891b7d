"""Services' folders at a live datacenter: their transfers and checkpoints, and the archive at the root."""
