"""What a sample cannot estimate, or should be warned of."""
