"""Abaqus and CalculiX input: its cards, and the nodes, elements and sets that they define."""
