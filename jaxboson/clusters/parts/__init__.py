"""Clusters as problems of their own: cut out of the chip, stacked into batches, and solved."""
