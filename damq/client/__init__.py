"""Clients of a running cluster: jobs in, deliveries out, and the ticks. Each is sync and async."""
