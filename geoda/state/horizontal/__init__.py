"""Where a state's columns are, and which of them surround a place."""
