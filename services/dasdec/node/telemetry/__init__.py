"""What a datacenter tells those who watch it: metrics and logs."""
