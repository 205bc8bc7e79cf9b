"""From the records of a run to the samples that models train on."""
