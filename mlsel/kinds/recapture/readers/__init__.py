"""Tables of marked animals, in any shape, to a tally of releases. They know no likelihood."""
