"""People's files to clean frames. Every row is used, or left out for a recorded reason."""
