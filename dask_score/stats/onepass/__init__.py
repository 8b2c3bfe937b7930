"""The one pass: each feature's sums against a few vectors over the samples."""
