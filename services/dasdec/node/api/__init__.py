"""What users and owners call: `PlacementService`."""
