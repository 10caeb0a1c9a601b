"""What a controller does in the loop, and where it can be trusted."""
