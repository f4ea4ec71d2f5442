"""The field as a Bayes filter: its cell, its layer, and what they can be asked about a sequence."""
