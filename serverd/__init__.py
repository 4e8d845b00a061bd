"""The auction at one server, and the service behind it."""
