"""From AnnData and MuData to plain arrays."""
