"""The engine, clusters, ask and tell, and reports."""
