"""What the methods' searches have in common."""
