"""Evaluations as jobs in a site's batch queue, which go on without mfray."""
