"""What a report says of a population."""
