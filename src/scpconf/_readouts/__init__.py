"""Readouts: numbers for each cell, such as a protein, a score or a state, which the model takes in place of genes."""
