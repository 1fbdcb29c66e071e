"""The Python interface, which ``mlsel`` exports and the command line calls."""
