"""What the tree shares with its plug-ins: their contracts, a domain, the budget and a leaf."""
