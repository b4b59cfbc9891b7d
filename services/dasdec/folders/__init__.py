"""Services' folders on disk: where they are kept, how they are listed and copied, and the archive."""
