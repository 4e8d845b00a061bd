"""`damq report`: one HTML page about a recorded run."""
