"""What a window reads: its prior and its observations."""
