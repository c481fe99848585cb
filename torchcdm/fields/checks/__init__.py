"""Find how to call and differentiate a field, and refuse one that would give wrong numbers."""
