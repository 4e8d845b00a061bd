"""A whole run in one process, with the daemons' own policy, queue and selection code."""
