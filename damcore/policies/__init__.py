"""The policies an agent can run."""
