"""Bring in predictions and differential expression from other tools."""
