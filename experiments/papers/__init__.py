"""Each paper's experiments, claim by claim."""
