"""What the tree shares with its plug-ins: a node, its domain, and the solve at a leaf."""
