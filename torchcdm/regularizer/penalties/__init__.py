"""A module for each penalty. Its name is the one that users give, and its `PENALTY` the class."""
