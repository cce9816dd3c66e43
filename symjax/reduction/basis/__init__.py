"""The default basis: its candidates, and the choice among them and of the dimension."""
