"""The problem in the few forms that the parser reads: real, and with no ratio or alias."""
