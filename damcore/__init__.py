"""The ground floor: the model, the policies, the scenario format and the wire."""

__version__ = "0.1.0"
