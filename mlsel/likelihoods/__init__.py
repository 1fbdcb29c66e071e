"""One small protocol, and a module or package for each kind of data."""
