"""What a datacenter keeps on disk."""
