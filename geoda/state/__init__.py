"""Where a state value is: horizontally, vertically and in time."""
