"""`damq dashboard`: a live, read-only web page about a running cluster."""
